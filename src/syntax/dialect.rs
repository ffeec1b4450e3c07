//! Gives sqlparser SQLite's keywords and operator precedence, and our additions.
//!
//! sqlparser sees one blank token for each of ours, whose span holds our token's index. It builds
//! the tree; names and values are read back from our tokens when the tree is lowered.

use sqlparser::ast::{BinaryOperator, Expr, Ident, ObjectName, UnaryOperator, Value};
use sqlparser::dialect::Dialect;
use sqlparser::keywords::Keyword;
use sqlparser::parser::{Parser, ParserError};
use sqlparser::tokenizer::{Location, Span, Token as Sql, TokenWithSpan, Whitespace, Word};

use super::lexer::{Kind, Token};

const OR: u8 = 5;
const AND: u8 = 10;
const NOT: u8 = 15;
const EQUALITY: u8 = 20;
const ORDERING: u8 = 22;
const BITWISE: u8 = 24;
const SUM: u8 = 30;
const PRODUCT: u8 = 40;
const CONCAT: u8 = 45;
const COLLATE: u8 = 48;
const UNARY: u8 = 50;

/// Stands for the word `isnull`, which sqlparser lacks.
const ISNULL: Sql = Sql::Char('n');
/// Stands for a whole `over` clause.
const WINDOW: Sql = Sql::Char('w');

/// The index of the first of our tokens in a span.
pub fn first_index(span: Span) -> usize {
    (span.start.column as usize).saturating_sub(1)
}

/// The index past the last of our tokens in a span.
pub fn end_index(span: Span) -> usize {
    (span.end.column as usize).saturating_sub(1)
}

pub fn translate(tokens: &[Token<'_>]) -> Vec<TokenWithSpan> {
    let location = |index: usize| Location::new(1, index as u64 + 1);
    let translate = |index| {
        let (token, length) = translate_at(tokens, index);
        TokenWithSpan::new(token, Span::new(location(index), location(index + length)))
    };
    let mut translated: Vec<_> = (0..tokens.len()).map(translate).collect();
    let mut index = 0;
    while index < tokens.len() {
        index += 1;
        if tokens[index - 1].is("window") && starts_named_window(&tokens[index..]) {
            translated[index - 1].token = word(Keyword::WINDOW);
            index += hide_definitions(&tokens[index..], &mut translated[index..]);
        }
    }
    translated
}

fn word(keyword: Keyword) -> Sql {
    Sql::Word(Word { value: String::new(), quote_style: None, keyword })
}

fn starts_named_window(tokens: &[Token<'_>]) -> bool {
    matches!(tokens, [name, word, open, ..] if name.is_name() && word.is("as") && open.is("("))
}

/// Shows sqlparser each `name as (…)` of a `window` clause as `name as ()`, since we parse the
/// definitions. Gives the clause's length.
fn hide_definitions(tokens: &[Token<'_>], translated: &mut [TokenWithSpan]) -> usize {
    let mut start = 0;
    loop {
        let open = start + 2;
        let end = open + group_length(&tokens[open..]);
        for hidden in translated[..end - 1].iter_mut().skip(open + 1) {
            hidden.token = Sql::Whitespace(Whitespace::Space);
        }
        match &tokens[end..] {
            [comma, rest @ ..] if comma.is(",") && starts_named_window(rest) => start = end + 1,
            _ => return end,
        }
    }
}

/// The token for sqlparser, and how many of ours it stands for.
fn translate_at(tokens: &[Token<'_>], index: usize) -> (Sql, usize) {
    let token = &tokens[index];
    let rest = &tokens[index..];
    let before = index.checked_sub(1).map(|index| &tokens[index]);

    let translated = match token.kind {
        Kind::Number | Kind::Blob | Kind::Parameter => Sql::Placeholder(String::new()),
        Kind::Symbol => symbol(token.text),
        Kind::Word | Kind::Quoted | Kind::Text => {
            if before.is_some_and(|before| before.is(".")) {
                return (word(Keyword::NoKeyword), 1);
            } else if let Some(length) = addition_length(rest) {
                return (Sql::Placeholder(String::new()), length);
            } else if before.is_some_and(|before| before.is(")")) && window_length(rest) > 0 {
                return (WINDOW, window_length(rest));
            }
            if token.is("isnull") { ISNULL } else { word(keyword(rest)) }
        }
        Kind::Comment | Kind::Unterminated | Kind::End => Sql::EOF,
    };
    (translated, 1)
}

/// The length of the `previous`, `after`, `before` or `in last` form that `tokens` start with.
fn addition_length(tokens: &[Token<'_>]) -> Option<usize> {
    match tokens {
        [first, variable, dot, _, ..] if first.is("previous") && dot.is(".") => {
            variable.is_name().then_some(4)
        }
        [first, column, ..] if first.is("previous") && column.is_name() => {
            let ends_operand = keyword(&tokens[1..]) != Keyword::NoKeyword
                || column.is_any(super::command::CLAUSE_WORDS);
            (!ends_operand).then_some(2)
        }
        [left, word, bounds, right, ..] if word.is_any(&["after", "before"]) => {
            (bounds.text.starts_with('[') && left.is_name() && right.is_name()).then_some(4)
        }
        [event, word, last, amount, rest @ ..] if word.is("in") && last.is("last") => {
            let unit = rest.first().and_then(super::cursor::time_unit).is_some();
            (amount.kind == Kind::Number && event.is_name()).then_some(4 + usize::from(unit))
        }
        _ => None,
    }
}

/// The length of the `over (…)` or `over name` that `tokens` start with, or 0.
pub fn window_length(tokens: &[Token<'_>]) -> usize {
    match tokens {
        [over, open, ..] if over.is("over") && open.is("(") => 1 + group_length(&tokens[1..]),
        [over, name, ..] if over.is("over") && name.is_name() => {
            // Before a word that ends the operand, `over` is an alias.
            let is_alias =
                !may_be_alias(keyword(&tokens[1..])) || name.is_any(super::command::CLAUSE_WORDS);
            if is_alias { 0 } else { 2 }
        }
        _ => 0,
    }
}

/// The length of the parenthesised group that `tokens` start with.
pub fn group_length(tokens: &[Token<'_>]) -> usize {
    let mut depth = 0;
    let close = tokens.iter().position(|token| {
        depth += i32::from(token.is("(")) - i32::from(token.is(")"));
        depth == 0
    });
    close.map_or(tokens.len(), |close| close + 1)
}

fn symbol(text: &str) -> Sql {
    match text {
        "(" => Sql::LParen,
        ")" => Sql::RParen,
        "," => Sql::Comma,
        "." => Sql::Period,
        ";" => Sql::SemiColon,
        "=" | "==" => Sql::Eq,
        "!=" | "<>" => Sql::Neq,
        "<" => Sql::Lt,
        "<=" => Sql::LtEq,
        ">" => Sql::Gt,
        ">=" => Sql::GtEq,
        "+" => Sql::Plus,
        "-" => Sql::Minus,
        "*" => Sql::Mul,
        "/" => Sql::Div,
        "%" => Sql::Mod,
        "||" => Sql::StringConcat,
        "->" => Sql::Arrow,
        "->>" => Sql::LongArrow,
        "&" => Sql::Ampersand,
        "|" => Sql::Pipe,
        "<<" => Sql::ShiftLeft,
        ">>" => Sql::ShiftRight,
        "~" => Sql::Tilde,
        _ => Sql::Char('?'),
    }
}

macro_rules! keywords {
    (reserved: $($reserved:ident)*, contextual: $($contextual:ident)*) => {
        /// Keywords wherever they stand. The others are names where a value is expected.
        const RESERVED: &[Keyword] = &[$(Keyword::$reserved),*];

        fn keyword_named(upper_case: &str) -> Keyword {
            match upper_case {
                $(stringify!($reserved) => Keyword::$reserved,)*
                $(stringify!($contextual) => Keyword::$contextual,)*
                _ => Keyword::NoKeyword,
            }
        }
    };
}

keywords! {
    reserved:
        ALL AND AS BETWEEN CASE COLLATE DEFAULT DISTINCT ELSE ESCAPE EXCEPT EXISTS FROM GROUP HAVING
        IN INTERSECT IS JOIN LIMIT NOT NOTNULL ON OR ORDER RETURNING SELECT SET THEN UNION USING
        VALUES WHEN WHERE,
    contextual:
        ASC BY CAST CROSS DESC END FILTER FIRST FULL GLOB INDEXED INNER LAST LEFT LIKE MATCH
        MATERIALIZED NATURAL NULLS OFFSET OUTER RECURSIVE REGEXP RIGHT WITH
}

fn keyword(tokens: &[Token<'_>]) -> Keyword {
    if tokens[0].kind != Kind::Word || tokens.get(1).is_some_and(|next| next.is(".")) {
        return Keyword::NoKeyword;
    }
    keyword_named(&tokens[0].text.to_ascii_uppercase())
}

fn keyword_of(token: &TokenWithSpan) -> Keyword {
    match &token.token {
        Sql::Word(word) => word.keyword,
        _ => Keyword::NoKeyword,
    }
}

fn may_be_alias(keyword: Keyword) -> bool {
    matches!(keyword, Keyword::NoKeyword | Keyword::FIRST | Keyword::LAST | Keyword::MATCH)
}

#[derive(Debug)]
pub struct ArielDialect;

type Parse = Result<Expr, ParserError>;

/// Consumes the tokens from here to the end of `span`.
fn skip(parser: &mut Parser<'_>, span: Span) {
    while parser.index() < end_index(span) {
        parser.advance_token();
    }
}

fn leaf(parser: &mut Parser<'_>, span: Span) -> Parse {
    skip(parser, span);
    Ok(Expr::Value(Value::Null.with_span(span)))
}

fn negation(parser: &mut Parser<'_>) -> Parse {
    parser.advance_token();
    Ok(Expr::UnaryOp { op: UnaryOperator::Not, expr: Box::new(parser.parse_subexpr(NOT)?) })
}

/// `-`, `+` or `~`. sqlparser gives a `collate` to the nearest operand, but a sign binds tighter.
fn signed(parser: &mut Parser<'_>, op: UnaryOperator) -> Parse {
    parser.advance_token();
    Ok(match parser.parse_subexpr(UNARY)? {
        Expr::Collate { expr, collation } => {
            Expr::Collate { expr: Box::new(Expr::UnaryOp { op, expr }), collation }
        }
        operand => Expr::UnaryOp { op, expr: Box::new(operand) },
    })
}

fn cast(parser: &mut Parser<'_>) -> Parse {
    parser.advance_token();
    parser.expect_token(&Sql::LParen)?;
    let expr = Box::new(parser.parse_expr()?);
    let mut span = parser.expect_keyword(Keyword::AS)?.span;
    let mut depth = 1;
    while depth > 0 {
        let token = parser.next_token();
        match token.token {
            Sql::LParen => depth += 1,
            Sql::RParen => depth -= 1,
            Sql::Word(_) | Sql::Placeholder(_) | Sql::Comma | Sql::Plus | Sql::Minus => {}
            _ => return parser.expected("a type", token),
        }
        span.end = token.span.end;
    }
    Ok(Expr::Named { expr, name: Ident::with_span(span, "") })
}

fn name_or_call(parser: &mut Parser<'_>) -> Parse {
    let mut span = parser.next_token().span;
    if parser.peek_token_ref().token == Sql::LParen {
        let call = parser.parse_function(ObjectName::from(vec![Ident::with_span(span, "")]))?;
        if parser.peek_token_ref().token == WINDOW {
            skip(parser, parser.peek_token_ref().span);
        }
        return Ok(call);
    }
    while parser.consume_token(&Sql::Period) {
        let part = parser.next_token();
        if !matches!(part.token, Sql::Word(_)) {
            return parser.expected("a name", part);
        }
        span.end = part.span.end;
    }
    leaf(parser, span)
}

fn parenthesised(parser: &mut Parser<'_>) -> Parse {
    parser.advance_token();
    let expr = match keyword_of(parser.peek_token_ref()) {
        Keyword::SELECT | Keyword::WITH | Keyword::VALUES => Expr::Subquery(parser.parse_query()?),
        _ => Expr::Tuple(parser.parse_comma_separated(Parser::parse_expr)?),
    };
    parser.expect_token(&Sql::RParen)?;
    Ok(expr)
}

fn prefix(parser: &mut Parser<'_>) -> Parse {
    let token = parser.peek_token_ref();
    match (&token.token, keyword_of(token)) {
        (Sql::Placeholder(_), _) => leaf(parser, token.span),
        (Sql::Minus, _) => signed(parser, UnaryOperator::Minus),
        (Sql::Plus, _) => signed(parser, UnaryOperator::Plus),
        (Sql::Tilde, _) => signed(parser, UnaryOperator::BitwiseNot),
        (Sql::LParen, _) => parenthesised(parser),
        (_, Keyword::NOT) => negation(parser),
        (_, Keyword::CASE) => {
            parser.advance_token();
            parser.parse_case_expr()
        }
        (_, Keyword::EXISTS) => {
            parser.advance_token();
            parser.parse_exists_expr(false)
        }
        (_, Keyword::CAST) if parser.peek_nth_token_ref(1).token == Sql::LParen => cast(parser),
        (Sql::Word(_), keyword) if !RESERVED.contains(&keyword) => name_or_call(parser),
        _ => parser.expected_ref("an expression", token),
    }
}

/// The operators that are words, other than `and` and `or`.
fn word_operator(parser: &mut Parser<'_>, left: &Expr) -> Parse {
    let mut negated = parser.parse_keyword(Keyword::NOT);
    let token = parser.next_token();
    let expr = Box::new(left.clone());
    let operand = |parser: &mut Parser<'_>| parser.parse_subexpr(EQUALITY).map(Box::new);
    let binary = |left, op, right| Expr::BinaryOp { left, op, right };
    let positive = match keyword_of(&token) {
        Keyword::IN => parser.parse_in(*expr, false, false)?,
        Keyword::BETWEEN => {
            let low = Box::new(parser.parse_subexpr(AND)?);
            parser.expect_keyword_is(Keyword::AND)?;
            Expr::Between { expr, negated: false, low, high: operand(parser)? }
        }
        Keyword::LIKE => {
            let pattern = operand(parser)?;
            let escape_char =
                parser.parse_keyword(Keyword::ESCAPE).then(|| operand(parser)).transpose()?;
            Expr::Like { negated: false, any: false, expr, pattern, escape_char }
        }
        Keyword::GLOB => binary(expr, BinaryOperator::Glob, operand(parser)?),
        Keyword::REGEXP => binary(expr, BinaryOperator::Regexp, operand(parser)?),
        Keyword::MATCH => binary(expr, BinaryOperator::Match, operand(parser)?),
        Keyword::IS if !negated => {
            let not = parser.parse_keyword(Keyword::NOT);
            let distinct = parser.parse_keywords(&[Keyword::DISTINCT, Keyword::FROM]);
            let op = if not == distinct { BinaryOperator::Is } else { BinaryOperator::IsNot };
            binary(expr, op, operand(parser)?)
        }
        Keyword::COLLATE if !negated => {
            Expr::Collate { expr, collation: parser.parse_object_name(false)? }
        }
        Keyword::NOTNULL if !negated => Expr::IsNotNull(expr),
        _ if token.token == ISNULL && !negated => Expr::IsNull(expr),
        // `not null`. Lowering checks the word.
        Keyword::NoKeyword if negated && matches!(token.token, Sql::Word(_)) => {
            negated = false;
            let null = Expr::Value(Value::Null.with_span(token.span));
            Expr::IsDistinctFrom(expr, Box::new(null))
        }
        _ => return parser.expected("an operator", token),
    };
    Ok(match negated {
        true => Expr::UnaryOp { op: UnaryOperator::Not, expr: Box::new(positive) },
        false => positive,
    })
}

impl Dialect for ArielDialect {
    fn supports_cte_materialization(&self) -> bool {
        true
    }

    fn is_identifier_start(&self, _: char) -> bool {
        unreachable!("sqlparser is given tokens, not text")
    }

    fn is_identifier_part(&self, _: char) -> bool {
        unreachable!("sqlparser is given tokens, not text")
    }

    fn parse_prefix(&self, parser: &mut Parser<'_>) -> Option<Parse> {
        Some(prefix(parser))
    }

    fn parse_infix(&self, parser: &mut Parser<'_>, left: &Expr, precedence: u8) -> Option<Parse> {
        let is_word = matches!(parser.peek_token_ref().token, Sql::Word(_) | ISNULL);
        (is_word && precedence > AND).then(|| word_operator(parser, left))
    }

    fn get_next_precedence(&self, parser: &Parser<'_>) -> Option<Result<u8, ParserError>> {
        use Keyword::{BETWEEN, GLOB, IN, IS, LIKE, MATCH, NOTNULL, REGEXP};
        let token = parser.peek_token_ref();
        Some(Ok(match (&token.token, keyword_of(token)) {
            (_, Keyword::OR) => OR,
            (_, Keyword::AND) => AND,
            (_, Keyword::NOT | IS | IN | BETWEEN | LIKE | GLOB | REGEXP | MATCH | NOTNULL)
            | (Sql::Eq | Sql::Neq | &ISNULL, _) => EQUALITY,
            (Sql::Lt | Sql::LtEq | Sql::Gt | Sql::GtEq, _) => ORDERING,
            (Sql::Ampersand | Sql::Pipe | Sql::ShiftLeft | Sql::ShiftRight, _) => BITWISE,
            (Sql::Plus | Sql::Minus, _) => SUM,
            (Sql::Mul | Sql::Div | Sql::Mod, _) => PRODUCT,
            (Sql::StringConcat | Sql::Arrow | Sql::LongArrow, _) => CONCAT,
            (_, Keyword::COLLATE) => COLLATE,
            _ => 0,
        }))
    }

    fn is_column_alias(&self, keyword: &Keyword, _: &mut Parser<'_>) -> bool {
        may_be_alias(*keyword)
    }

    fn is_table_alias(&self, keyword: &Keyword, _: &mut Parser<'_>) -> bool {
        may_be_alias(*keyword)
    }

    fn supports_filter_during_aggregation(&self) -> bool {
        true
    }

    fn supports_in_empty_list(&self) -> bool {
        true
    }

    fn supports_in_table_expression(&self) -> bool {
        true
    }

    fn supports_limit_comma(&self) -> bool {
        true
    }

    fn supports_indexed_by(&self) -> bool {
        true
    }

    fn supports_comma_join_constraint(&self) -> bool {
        true
    }

    fn supports_bitwise_shift_operators(&self) -> bool {
        true
    }

    fn supports_parens_around_table_factor(&self) -> bool {
        true
    }
}
