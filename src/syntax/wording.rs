//! What a rule's text says, apart from its layout.

use super::Nested;
use super::ast::{CommandKind, Definition, ExprKind, Item, Literal, Select};
use super::lexer::{Kind, Place, Token, tokens};

/// The words that SQLite takes as names, but that may mean something else without quotes.
#[rustfmt::skip]
const UNRESERVED_KEYWORDS: &[&str] = &[
    "cross", "current_date", "current_time", "current_timestamp", "false", "full", "inner", "left",
    "natural", "outer", "previous", "right", "true",
];

/// The tokens of a definition. Two are equal if their texts differ only in blanks, comments, the
/// letter case of keywords and names, needless quotes, and synonyms such as `<>` and `!=`.
#[derive(Debug, PartialEq)]
pub struct Wording(Vec<Term>);

#[derive(Debug, PartialEq)]
enum Term {
    /// Without quotes, and in lower case. Most keywords are among these.
    Name(String),
    Text(String),
    /// Any other token, in lower case.
    Other(String),
}

impl Wording {
    /// `definition` was parsed from `text`. `unknown` are the words in double quotes that name no
    /// column, and so are text. Only the tokens in `places` count, and never `not valid`, which
    /// says how far an assertion has been tested.
    pub fn of(definition: &Definition, text: &str, places: &[Place], unknown: &[String]) -> Self {
        let exprs = definition.parts().into_iter().flat_map(Nested::descendants);
        let text_start = |part: Nested<'_>| {
            let expr = part.as_expr()?;
            match &expr.kind {
                ExprKind::Literal(Literal::Text(_)) => Some(expr.at.start),
                ExprKind::Column(column) if column.double_quoted => {
                    unknown.contains(&column.name.text).then_some(column.name.at.start)
                }
                _ => None,
            }
        };
        let text_starts: Vec<_> = exprs.filter_map(text_start).collect();
        let not_valid = definition.not_valid().map_or(0..0, |at| at.start..at.end);
        let in_place = |at: &Place| {
            let start = at.start;
            tokens(&text[..at.end]).skip_while(move |token| token.start < start)
        };
        let mut terms = Vec::new();
        let mut takes_bounds = false;
        for token in places.iter().flat_map(in_place).filter(|it| !not_valid.contains(&it.start)) {
            if takes_bounds && let Some(bounds) = token.text.strip_prefix('[') {
                terms.extend(tokens(bounds).map(|token| Term::of(&token)));
            } else if token.kind == Kind::Quoted && text_starts.contains(&token.start) {
                terms.push(Term::Text(token.unquoted()));
            } else {
                terms.push(Term::of(&token));
            }
            // The bounds of `after[0, 5]` are one token.
            takes_bounds = token.is_any(&["after", "before"]);
        }
        Self(terms)
    }
}

impl Term {
    fn of(token: &Token<'_>) -> Self {
        match token.text {
            _ if token.kind == Kind::Text => Self::Text(token.unquoted()),
            _ if token.is_name() && !token.is_any(UNRESERVED_KEYWORDS) => {
                Self::Name(token.unquoted().to_ascii_lowercase())
            }
            "<>" => Self::Other("!=".to_owned()),
            "==" => Self::Other("=".to_owned()),
            text => Self::Other(text.to_ascii_lowercase()),
        }
    }
}

impl Definition {
    /// The stretches of `text` whose very spelling reaches the application: the rule's name, a
    /// view's column names, and the names in a `call` or a `notify`.
    pub fn labels<'a>(&'a self, text: &'a str) -> Vec<&'a str> {
        let mut labels = vec![self.name().text.as_str()];
        if let Self::View(view) = self {
            labels.extend(view.columns.iter().map(|column| column.text.as_str()));
            if view.columns.is_empty() {
                let query = &text[view.select_at.start..view.select_at.end];
                add_column_labels(&view.select, query, &mut labels);
            }
        }
        for command in self.commands() {
            match command {
                CommandKind::Call(name, _) => labels.push(&name.text),
                CommandKind::Notify(name, items) => {
                    labels.push(&name.text);
                    labels.extend(items.iter().filter_map(|item| match item {
                        Item::Value { name: Some(name), .. } => Some(name.text.as_str()),
                        Item::Value { expr, .. } => text.get(expr.at.start..expr.at.end),
                        Item::Everything(_) => None,
                    }));
                }
                _ => {}
            }
        }
        labels
    }
}

/// SQLite names an expression by its text. The tree lacks that, so all of `query` stands for it.
fn add_column_labels<'a>(select: &'a Select, query: &'a str, labels: &mut Vec<&'a str>) {
    for item in select.cores.iter().take(1).flat_map(|core| &core.items) {
        match item {
            Item::Value { name: Some(name), .. } => labels.push(&name.text),
            Item::Value { expr, .. } => match &expr.kind {
                ExprKind::Column(column) => labels.push(&column.name.text),
                ExprKind::All(_) => {}
                _ => labels.push(query),
            },
            Item::Everything(_) => {}
        }
    }
    labels.extend(select.with.iter().flat_map(|cte| &cte.columns).map(|name| name.text.as_str()));
    for source in select.sources() {
        add_column_labels(source, query, labels);
    }
}
