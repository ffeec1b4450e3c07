//! The syntax tree. Places are byte ranges in the statement.

use super::Place;
pub use super::definition::{
    Assertion, Definition, RowRule, RuleForm, Stars, TransitionTables, View,
};
use super::shape::is_now;
pub use super::window::{Exclude, Frame, FrameBound, FrameUnit, NamedWindow, Over, Window};

#[derive(Clone, Debug)]
pub struct Name {
    pub text: String,
    pub at: Place,
}

impl Name {
    pub fn new(text: impl Into<String>, at: Place) -> Self {
        Self { text: text.into(), at }
    }

    pub fn is(&self, other: &str) -> bool {
        self.text.eq_ignore_ascii_case(other)
    }
}

/// A length of time, or a time since 1970, in microseconds.
pub type Micros = i64;

#[derive(Debug)]
pub struct Expr {
    pub kind: ExprKind,
    /// The place of its first name or value.
    pub at: Place,
}

/// A derived clone of deeply nested subqueries would overflow a small stack.
impl Clone for Expr {
    fn clone(&self) -> Self {
        Self { kind: crate::limits::with_stack(|| self.kind.clone()), at: self.at }
    }
}

#[derive(Clone, Debug)]
pub enum ExprKind {
    Literal(Literal),
    /// SQLite's index for a parameter, from 1.
    Parameter(usize),
    Column(Column),
    All(AllColumns),
    Unary(Unary, Box<Expr>),
    Arithmetic(Arithmetic, Box<[Expr; 2]>),
    Compare(Comparator, Box<[Expr; 2]>),
    Concat(Box<[Expr; 2]>),
    /// An operator that only SQLite evaluates, as it is spelled.
    Operator(&'static str, Box<[Expr; 2]>),
    And(Vec<Expr>),
    Or(Vec<Expr>),
    Between(Box<Between>),
    InList(Box<Expr>, Vec<Expr>),
    InSelect(Box<Expr>, Box<Select>),
    Exists(Box<Select>),
    Subquery(Box<Select>),
    Case(Box<Case>),
    Cast(Box<Expr>, String),
    Collate(Box<Expr>, Name),
    Call(Box<Call>),
    Row(Vec<Expr>),
    Lag(Box<Lag>),
    /// `e in last DURATION`.
    InLast(Name, Micros),
}

#[derive(Clone, Debug)]
pub enum Literal {
    Null,
    Bool(bool),
    Integer(i64),
    /// As typed, for exact arithmetic.
    Real(String),
    Text(String),
    Blob(Vec<u8>),
}

#[derive(Clone, Debug)]
pub struct Column {
    pub variable: Option<Name>,
    pub name: Name,
    pub previous: bool,
    /// SQLite reads such a name as text when no column has it.
    pub double_quoted: bool,
}

/// `v.all`, `v.*` or `previous v.all`.
#[derive(Clone, Debug)]
pub struct AllColumns {
    pub variable: Name,
    pub previous: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Unary {
    Not,
    Minus,
    Plus,
    BitNot,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Arithmetic {
    Add,
    Subtract,
    Multiply,
    Divide,
    Remainder,
}

impl Arithmetic {
    pub const ALL: [Self; 5] =
        [Self::Add, Self::Subtract, Self::Multiply, Self::Divide, Self::Remainder];

    pub fn symbol(self) -> &'static str {
        match self {
            Self::Add => "+",
            Self::Subtract => "-",
            Self::Multiply => "*",
            Self::Divide => "/",
            Self::Remainder => "%",
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Comparator {
    Equal,
    NotEqual,
    Less,
    LessOrEqual,
    Greater,
    GreaterOrEqual,
    Is,
    IsNot,
}

impl Comparator {
    pub fn symbol(self) -> &'static str {
        match self {
            Self::Equal => "=",
            Self::NotEqual => "!=",
            Self::Less => "<",
            Self::LessOrEqual => "<=",
            Self::Greater => ">",
            Self::GreaterOrEqual => ">=",
            Self::Is => "is",
            Self::IsNot => "is not",
        }
    }

    /// The one that holds of equal operands too, if it is a bound.
    pub fn inclusive(self) -> Self {
        match self {
            Self::Less => Self::LessOrEqual,
            Self::Greater => Self::GreaterOrEqual,
            other => other,
        }
    }

    /// Whether an index can find the values that satisfy it.
    pub fn is_indexable(self) -> bool {
        !matches!(self, Self::NotEqual | Self::IsNot)
    }

    /// The one that is true where this is false.
    pub fn negated(self) -> Self {
        match self {
            Self::Equal => Self::NotEqual,
            Self::NotEqual => Self::Equal,
            Self::Less => Self::GreaterOrEqual,
            Self::LessOrEqual => Self::Greater,
            Self::Greater => Self::LessOrEqual,
            Self::GreaterOrEqual => Self::Less,
            Self::Is => Self::IsNot,
            Self::IsNot => Self::Is,
        }
    }

    /// The comparator that says the same of swapped operands.
    pub fn mirrored(self) -> Self {
        match self {
            Self::Less => Self::Greater,
            Self::LessOrEqual => Self::GreaterOrEqual,
            Self::Greater => Self::Less,
            Self::GreaterOrEqual => Self::LessOrEqual,
            symmetric => symmetric,
        }
    }
}

#[derive(Clone, Debug)]
pub struct Between {
    pub subject: Expr,
    pub low: Expr,
    pub high: Expr,
}

#[derive(Clone, Debug)]
pub struct Case {
    pub subject: Option<Expr>,
    pub arms: Vec<Arm<Expr>>,
    pub otherwise: Option<Expr>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Arm<E> {
    pub when: E,
    pub then: E,
}

/// A function call. `like`, `glob` and their kin are calls too, as they are in SQLite.
#[derive(Clone, Debug)]
pub struct Call {
    pub name: Name,
    pub arguments: Vec<Expr>,
    pub distinct: bool,
    pub order_by: Vec<Order>,
    pub filter: Option<Expr>,
    pub window: Option<Over>,
}

/// `later after[least, most] earlier`.
#[derive(Clone, Debug)]
pub struct Lag {
    pub later: Name,
    pub earlier: Name,
    pub least: Option<Bound>,
    pub most: Option<Bound>,
}

#[derive(Clone, Debug)]
pub enum Bound {
    Fixed(Micros),
    /// From a column.
    Seconds(Expr),
}

#[derive(Clone, Debug)]
pub struct Order {
    pub expr: Expr,
    pub descending: bool,
    pub nulls_first: bool,
}

#[derive(Clone, Debug, Default)]
pub struct Select {
    pub with: Vec<Cte>,
    /// At least one. The first one's operator means nothing.
    pub cores: Vec<Core>,
    pub order_by: Vec<Order>,
    pub limit: Option<Expr>,
    pub offset: Option<Expr>,
    pub at: Place,
}

#[derive(Clone, Debug)]
pub struct Cte {
    pub name: Name,
    pub columns: Vec<Name>,
    pub select: Select,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Compound {
    #[default]
    UnionAll,
    Union,
    Intersect,
    Except,
}

impl Compound {
    pub fn keyword(self) -> &'static str {
        match self {
            Self::UnionAll => "union all",
            Self::Union => "union",
            Self::Intersect => "intersect",
            Self::Except => "except",
        }
    }
}

/// One `select` of a compound, or one row of `values`.
#[derive(Clone, Debug, Default)]
pub struct Core {
    pub operator: Compound,
    pub is_values: bool,
    pub distinct: bool,
    pub items: Vec<Item>,
    pub from: Vec<Range>,
    pub filter: Option<Expr>,
    pub group_by: Vec<Expr>,
    pub having: Option<Expr>,
    pub windows: Vec<NamedWindow>,
}

/// A result column, or a value of a command.
#[derive(Clone, Debug)]
pub enum Item {
    /// `*`.
    Everything(Place),
    Value {
        expr: Expr,
        name: Option<Name>,
    },
}

/// A variable's declaration: one term of a `from`.
#[derive(Clone, Debug)]
pub struct Range {
    pub source: Source,
    /// Its alias, or else its table's name.
    pub name: Name,
    pub join: JoinKind,
    pub constraint: Constraint,
    /// The joins in parentheses that start with it, outermost first. If there is one, [`Self::join`]
    /// is that of the whole.
    pub groups: Vec<JoinGroup>,
}

#[derive(Clone, Debug)]
pub struct JoinGroup {
    /// How many terms it has, those in further parentheses included.
    pub length: usize,
    pub alias: Option<Name>,
    /// What joins the whole to the terms before it.
    pub constraint: Constraint,
}

#[derive(Clone, Debug)]
pub struct TableName {
    pub schema: Option<Name>,
    pub name: Name,
}

#[derive(Clone, Debug)]
pub enum Source {
    Table(TableName),
    Function(TableName, Vec<Expr>),
    Select(Box<Select>),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum JoinKind {
    Inner,
    Cross,
    Left,
    Right,
    Full,
}

#[derive(Clone, Debug)]
pub enum Constraint {
    None,
    On(Expr),
    Using(Vec<Name>),
    Natural,
}

#[derive(Clone, Debug)]
pub struct Command {
    pub kind: CommandKind,
    pub at: Place,
}

#[derive(Clone, Debug)]
pub enum CommandKind {
    /// SQL outside a rule, which goes to SQLite as typed.
    Sql,
    Append(Box<Append>),
    Insert(Box<Insert>),
    /// `replace`, `delete`, and SQL's `update` and `delete from`.
    Modify(Box<Modify>),
    Retrieve(Box<Select>),
    Select(Box<Select>),
    Abort(Option<Expr>),
    Halt,
    Call(Name, Vec<Item>),
    Notify(Name, Vec<Item>),
    Maintain(TableName, Vec<Item>),
}

#[derive(Clone, Debug)]
pub struct Append {
    pub table: TableName,
    /// The values, `from` and `where`.
    pub rows: Core,
}

#[derive(Clone, Debug)]
pub struct Insert {
    pub prefix: SqlPrefix,
    pub table: TableName,
    pub alias: Option<Name>,
    pub columns: Vec<Name>,
    /// `None` for `default values`.
    pub rows: Option<Select>,
    pub upserts: Vec<Upsert>,
}

/// What only the SQL form of a command can have.
#[derive(Clone, Debug, Default)]
pub struct SqlPrefix {
    pub with: Vec<Cte>,
    /// The word after `or`.
    pub conflict: Option<Conflict>,
}

#[derive(Clone, Debug)]
pub struct Upsert {
    /// The conflict target, as typed.
    pub target: String,
    /// Empty for `do nothing`.
    pub assignments: Vec<Assignment>,
    pub filter: Option<Expr>,
}

#[derive(Clone, Debug)]
pub struct Assignment {
    pub columns: Vec<Name>,
    pub value: Expr,
}

#[derive(Clone, Debug)]
pub struct Modify {
    /// `None` for our own commands, in which a table's name is a variable.
    pub sql: Option<SqlPrefix>,
    pub target: TableName,
    pub alias: Option<Name>,
    pub change: Change,
    pub from: Vec<Range>,
    pub filter: Option<Expr>,
}

/// What a [`Modify`] does to each row.
#[derive(Clone, Debug)]
pub enum Change {
    Delete,
    Assign(Vec<Assignment>),
}

impl Modify {
    pub fn deletes(&self) -> bool {
        matches!(self.change, Change::Delete)
    }

    pub fn assignments(&self) -> &[Assignment] {
        match &self.change {
            Change::Delete => &[],
            Change::Assign(assignments) => assignments,
        }
    }
}

/// A row's net change.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum EventKind {
    /// The row is new.
    Append,
    /// Some value of the row differs.
    Replace,
    /// The row is gone.
    Delete,
}

#[derive(Clone, Debug)]
pub struct On {
    pub kind: EventKind,
    pub table: TableName,
    pub columns: Vec<Name>,
    pub variable: Name,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum When {
    Matched,
    Changed,
    Unmatched,
}

#[derive(Clone, Debug)]
pub struct Rule {
    pub name: Name,
    pub ruleset: Option<Name>,
    pub priority: f64,
    pub deferred: bool,
    pub no_loop: bool,
    pub on: Option<On>,
    pub when: Option<When>,
    pub condition: Option<Expr>,
    pub from: Vec<Range>,
    pub within: Option<Micros>,
    /// The `order by` of `for each match`, which may be empty.
    pub for_each: Option<Vec<Order>>,
    pub action: Vec<Command>,
    /// The clauses that say what its matches are, in the order of their keywords.
    pub condition_at: Vec<Place>,
    /// From the word `rule` to the last token.
    pub at: Place,
}

#[derive(Clone, Debug)]
pub enum Statement {
    /// A data command, or a block of them.
    Transition(Vec<Command>),
    Define(Box<Define>),
    Manage(Manage),
    Explain(Name),
    Why(Name, Option<Expr>),
    CheckRules,
    ProcessRules,
    ProcessRenames,
    ValidateAssertion(Name),
    RenameView {
        view: Name,
        new_name: Name,
        if_exists: bool,
    },
    SetConstraints {
        /// `None` for `all`.
        names: Option<Vec<Name>>,
        deferred: bool,
    },
    SetDepthLimit(u64),
    SetRowLimit(u64),
    SetByteLimit(u64),
    /// Whether the file's rules may reach attached files.
    SetAttached(bool),
    DefineEvent {
        table: TableName,
        column: Name,
        expire_after: Option<Micros>,
    },
    DropEvent {
        table: Name,
        if_exists: bool,
    },
    ManualClock(Option<Expr>),
    SystemClock,
    AdvanceClock(Micros),
    Tick,
    Guard(Guard),
    CreateSubscription(Box<super::subscription::CreateSubscription>),
    DropSubscription {
        name: Name,
        if_exists: bool,
    },
    Request(Box<super::subscription::Request>),
}

/// What becomes of other programs' writes. The numbers are stored.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Guard {
    /// No rule fires for them, but maintained tables are mended.
    Off = 0,
    /// They fail.
    #[default]
    On = 1,
    /// They are logged, and rules run on them later.
    Follow = 2,
}

/// A statement that stores a rule.
#[derive(Clone, Debug)]
pub struct Define {
    pub definition: Definition,
    pub if_exists: IfExists,
    /// False for `install rule`.
    pub activates: bool,
}

/// What to do if the name is taken.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum IfExists {
    Fail,
    Replace,
    Keep,
}

#[derive(Clone, Debug)]
pub struct Manage {
    pub verb: Verb,
    pub subject: Subject,
    pub name: Name,
    pub if_exists: bool,
    /// Whether what depends on a dropped view goes with it.
    pub cascade: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Subject {
    /// One of any form.
    Rule,
    Ruleset,
    Only(RuleForm),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Verb {
    Activate,
    Deactivate,
    Drop,
    Refresh,
}

impl Rule {
    /// A rule with no clause and no action.
    pub fn named(name: Name, at: Place) -> Self {
        Self {
            name,
            ruleset: None,
            priority: 0.0,
            deferred: false,
            no_loop: false,
            on: None,
            when: None,
            condition: None,
            from: Vec::new(),
            within: None,
            for_each: None,
            action: Vec::new(),
            condition_at: Vec::new(),
            at,
        }
    }
}

impl Expr {
    pub fn column(variable: Option<Name>, name: Name) -> Self {
        let at = name.at;
        let column = Column { variable, name, previous: false, double_quoted: false };
        Self { kind: ExprKind::Column(column), at }
    }

    pub fn compare(comparator: Comparator, left: Self, right: Self) -> Self {
        Self { at: left.at, kind: ExprKind::Compare(comparator, Box::new([left, right])) }
    }

    /// The operands of the outermost `and`s.
    pub fn conjuncts(&self) -> Vec<&Self> {
        match &self.kind {
            ExprKind::And(parts) => parts.iter().flat_map(Self::conjuncts).collect(),
            _ => vec![self],
        }
    }

    /// It apart from its `collate`s, and the outermost of those, which counts.
    pub fn without_collate(&self) -> (&Self, Option<&Name>) {
        match &self.kind {
            ExprKind::Collate(inner, name) => (inner.without_collate().0, Some(name)),
            _ => (self, None),
        }
    }

    /// The number of the result column that it means in a `group by` or an `order by`.
    pub fn ordinal(&self) -> Option<i64> {
        let mut term = self.without_collate().0;
        while let ExprKind::Unary(Unary::Plus, operand) = &term.kind {
            term = operand;
        }
        if let ExprKind::Literal(Literal::Integer(ordinal)) = term.kind {
            Some(ordinal)
        } else {
            None
        }
    }

    /// The bare name that this is, as an argument of `new` or `timeof` must be.
    pub fn as_name(&self) -> Option<Name> {
        match &self.kind {
            ExprKind::Column(Column { variable: None, name, previous: false, .. }) => {
                Some(name.clone())
            }
            ExprKind::Literal(Literal::Text(text)) => Some(Name::new(text, self.at)),
            _ => None,
        }
    }
}

impl Call {
    pub fn plain(name: Name, arguments: Vec<Expr>) -> Self {
        Self { name, arguments, distinct: false, order_by: Vec::new(), filter: None, window: None }
    }

    /// Whether it is a date function that reads the time of day, which SQLite's list of functions
    /// does not show.
    pub fn reads_now(&self) -> bool {
        const TIME_FUNCTIONS: [&str; 7] =
            ["date", "time", "datetime", "julianday", "unixepoch", "strftime", "timediff"];
        let says_now = |argument: &Expr| match &argument.kind {
            ExprKind::Literal(Literal::Text(text)) => is_now(text),
            ExprKind::Column(column) => column.double_quoted && is_now(&column.name.text),
            _ => false,
        };
        TIME_FUNCTIONS.iter().any(|name| self.name.is(name))
            && (self.arguments.len() == usize::from(self.name.is("strftime"))
                || self.arguments.iter().any(says_now))
    }

    pub fn reads_time_or_chance(&self) -> bool {
        const NAMES: [&str; 6] =
            ["current_time", "current_date", "current_timestamp", "clock", "random", "randomblob"];
        self.reads_now() || NAMES.iter().any(|name| self.name.is(name))
    }

    /// The variable of `new(v)` or `timeof(v)`.
    pub fn variable(&self) -> Option<Name> {
        match self.arguments.as_slice() {
            [only] if self.name.is("new") || self.name.is("timeof") => only.as_name(),
            _ => None,
        }
    }
}

impl Item {
    pub fn unnamed(expr: Expr) -> Self {
        Self::Value { expr, name: None }
    }
}

impl Range {
    /// A variable that no `from` declares: a table under its own name.
    pub fn implicit(name: Name) -> Self {
        Self::new(Source::Table(TableName { schema: None, name: name.clone() }), name)
    }

    pub fn new(source: Source, name: Name) -> Self {
        Self {
            source,
            name,
            join: JoinKind::Inner,
            constraint: Constraint::None,
            groups: Vec::new(),
        }
    }
}

/// What follows `insert or` and `update or`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Conflict {
    Rollback,
    Abort,
    Fail,
    Ignore,
    Replace,
}

impl Conflict {
    pub const ALL: [Self; 5] =
        [Self::Rollback, Self::Abort, Self::Fail, Self::Ignore, Self::Replace];

    pub fn keyword(self) -> &'static str {
        match self {
            Self::Rollback => "rollback",
            Self::Abort => "abort",
            Self::Fail => "fail",
            Self::Ignore => "ignore",
            Self::Replace => "replace",
        }
    }
}
