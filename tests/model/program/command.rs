//! Data commands, which callers and actions share, and the commands of actions alone.

use std::fmt::{self, Display};

use super::expr::{Dialect, Expr, Var, where_clause};
use super::query::Range;
use super::rule::RuleName;
use super::schema::{Column, Table};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Conflict {
    Abort,
    Replace,
    Ignore,
    Fail,
    Rollback,
}

impl Display for Conflict {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(["", " or replace", " or ignore", " or fail", " or rollback"][*self as usize])
    }
}

/// Whether a write is spelled as SQL, or as `append`, `replace` or `delete`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Spelling {
    Sql(Conflict),
    Ariel,
}

#[derive(Clone, Debug)]
pub enum Change {
    /// One row only, in Ariel's spelling.
    Insert(Vec<[Expr; 3]>),
    /// Inserts the row, or else adds one to `v`.
    Upsert([Expr; 3]),
    /// `insert … select`, adding `shift` to each id.
    Copy {
        source: Range,
        shift: i64,
    },
    Update(Column, Expr),
    Delete,
}

#[derive(Clone, Debug)]
pub struct Write {
    pub target: Range,
    /// Whether the target is a variable of the rule, so that only matched rows are reached.
    pub shared: bool,
    pub spelling: Spelling,
    pub change: Change,
    /// Empty for `Insert` and `Upsert`.
    pub filter: Vec<Expr>,
}

fn tuple(row: &[Expr; 3], dialect: Dialect<'_>) -> String {
    format!("({})", row.each_ref().map(|value| value.sql(dialect)).join(", "))
}

impl Write {
    pub fn conflict(&self) -> Conflict {
        match self.spelling {
            Spelling::Sql(conflict) => conflict,
            Spelling::Ariel => Conflict::Abort,
        }
    }

    /// The write as Ariel is given it.
    pub fn text(&self) -> String {
        if self.spelling != Spelling::Ariel {
            return self.sql(Dialect::Ariel);
        }
        let Range { var, table } = self.target;
        let declared = !self.shared && var != Var::Own(table);
        let from = if declared { format!(" from {var} in {table}") } else { String::new() };
        let filter = where_clause(&self.filter, Dialect::Ariel);
        match &self.change {
            Change::Insert(rows) => format!("append {table} {}", assignments(&rows[0])),
            Change::Update(column, value) => {
                format!("replace {var} ({column} = {}){from}{filter}", value.sql(Dialect::Ariel))
            }
            Change::Delete => format!("delete {var}{from}{filter}"),
            Change::Upsert(_) | Change::Copy { .. } => self.sql(Dialect::Ariel),
        }
    }

    /// The write in SQL's spelling.
    pub fn sql(&self, dialect: Dialect<'_>) -> String {
        let Range { var, table } = self.target;
        let named_by_rule = self.shared && matches!(dialect, Dialect::Ariel);
        let target = if named_by_rule || var == Var::Own(table) {
            var.to_string()
        } else {
            format!("{table} as {var}")
        };
        let conflict = self.conflict();
        let filter = where_clause(&self.filter, dialect);
        match &self.change {
            Change::Insert(_) => self.insert_for_all(&[dialect]),
            Change::Upsert(row) => format!(
                "insert into {table} (id, k, v) values {} on conflict do update set v = (v + 1) % 5",
                tuple(row, dialect)
            ),
            Change::Copy { source: Range { var, table: source }, shift } => format!(
                "insert{conflict} into {table} (id, k, v) select {var}.id + {shift}, {var}.k, \
                 {var}.v from {source} {var}{filter} order by 1, 2, 3"
            ),
            Change::Update(column, value) => {
                format!("update{conflict} {target} set {column} = {}{filter}", value.sql(dialect))
            }
            Change::Delete => format!("delete from {target}{filter}"),
        }
    }

    /// One `insert` that holds this one's rows once for each set of bindings.
    pub fn insert_for_all(&self, dialects: &[Dialect<'_>]) -> String {
        let Change::Insert(rows) = &self.change else { panic!("not an insert: {self:?}") };
        let tuples: Vec<String> = dialects
            .iter()
            .flat_map(|&dialect| rows.iter().map(move |row| tuple(row, dialect)))
            .collect();
        let conflict = self.conflict();
        let table = self.target.table;
        format!("insert{conflict} into {table} (id, k, v) values {}", tuples.join(", "))
    }

    fn expressions(&self) -> Vec<&Expr> {
        let values = match &self.change {
            Change::Insert(rows) => rows.iter().flatten().collect(),
            Change::Upsert(row) => row.iter().collect(),
            Change::Update(_, value) => vec![value],
            Change::Copy { .. } | Change::Delete => Vec::new(),
        };
        values.into_iter().chain(&self.filter).collect()
    }
}

fn assignments(row: &[Expr; 3]) -> String {
    let [id, k, v] = row.each_ref().map(|value| value.sql(Dialect::Ariel));
    format!("(id = {id}, k = {k}, v = {v})")
}

/// A line of text that shows which rule saw which values.
#[derive(Clone, Debug)]
pub struct Report {
    pub rule: RuleName,
    pub values: Vec<Expr>,
}

impl Report {
    pub fn sql(&self, dialect: Dialect<'_>) -> String {
        self.values.iter().fold(format!("'{}'", self.rule), |line, value| {
            format!("{line} || ' ' || quote({})", value.sql(dialect))
        })
    }
}

#[derive(Clone, Debug)]
pub enum Command {
    Write(Write),
    Log(Report),
    /// Logs the size of the table `pnode`.
    CountMatches,
    Notify(Report),
    /// Calls a procedure that does nothing, unless a test makes it fail.
    Call(Expr),
    Halt,
    Abort(Report),
    Maintain(Table, [Expr; 3]),
}

impl Command {
    pub fn text(&self) -> String {
        let dialect = Dialect::Ariel;
        match self {
            Command::Write(write) => write.text(),
            Command::Log(report) => format!("append log ({})", report.sql(dialect)),
            Command::CountMatches => "insert into log select count(*) from pnode".to_owned(),
            Command::Notify(report) => format!("notify seen (line = {})", report.sql(dialect)),
            Command::Call(argument) => format!("call stumble ({})", argument.sql(dialect)),
            Command::Halt => "halt".to_owned(),
            Command::Abort(report) => format!("abort {}", report.sql(dialect)),
            Command::Maintain(table, row) => format!("maintain {table} {}", assignments(row)),
        }
    }

    /// The variables that the command names.
    pub fn mentions(&self) -> Vec<Var> {
        let expressions = match self {
            Command::Write(write) => write.expressions(),
            Command::Log(report) | Command::Notify(report) | Command::Abort(report) => {
                report.values.iter().collect()
            }
            Command::Call(argument) => vec![argument],
            Command::Maintain(_, row) => row.iter().collect(),
            Command::CountMatches | Command::Halt => Vec::new(),
        };
        let mut mentions: Vec<Var> = expressions.into_iter().flat_map(Expr::mentions).collect();
        if let Command::Write(Write { shared: true, target, .. }) = self {
            mentions.push(target.var);
        }
        mentions
    }
}

/// One command as it is, or several in `do … end`.
pub fn block(commands: impl Iterator<Item = String>) -> String {
    match commands.collect::<Vec<_>>().as_slice() {
        [only] => only.clone(),
        several => format!("do {}; end", several.join("; ")),
    }
}
