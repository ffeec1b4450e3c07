//! Rules: their clauses, their text, and what the language derives from them.

use std::fmt::{self, Display};

use super::command::{Command, block};
use super::expr::{Dialect, Expr, Var, conjunction};
use super::form::Form;
use super::query::{Derived, Query};
use super::schema::{Column, Table};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum RuleName {
    Numbered(u8),
    Maintainer(Table),
    /// Ariel alone is told of this rule, which must make no difference to the others.
    Bystander,
}

impl Display for RuleName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            RuleName::Numbered(number) => write!(f, "r{number}"),
            RuleName::Maintainer(table) if table.is_view() => table.fmt(f),
            RuleName::Maintainer(table) => write!(f, "keep_{table}"),
            RuleName::Bystander => f.write_str("bystander"),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Event {
    Append,
    Delete,
    /// One of these columns must differ; any column, if there are none.
    Replace(Vec<Column>),
}

#[derive(Clone, Debug)]
pub enum Source {
    Table(Table),
    /// The variable of the `on` clause. It comes first.
    On(Event, Table),
    Subquery(Box<Derived>),
    /// A view that is named after the variable.
    View(Box<Derived>),
}

/// How a variable is attached to those before it in `from`.
#[derive(Clone, Debug)]
pub enum Join {
    Comma,
    Inner(Expr),
    Left(Expr),
}

#[derive(Clone, Debug)]
pub struct Variable {
    pub var: Var,
    pub source: Source,
    pub join: Join,
}

impl Variable {
    pub fn table(&self) -> Option<Table> {
        match self.source {
            Source::Table(table) | Source::On(_, table) => Some(table),
            Source::Subquery(_) | Source::View(_) => None,
        }
    }

    pub fn derived(&self) -> Option<&Derived> {
        match &self.source {
            Source::Subquery(derived) | Source::View(derived) => Some(derived),
            Source::Table(_) | Source::On(..) => None,
        }
    }

    pub fn is_event(&self) -> bool {
        self.table().is_some_and(Table::is_event)
    }

    /// This variable's part of a FROM clause, given the spelling of what it ranges over.
    pub fn joined(&self, relation: &str, dialect: Dialect<'_>) -> String {
        let var = self.var;
        match &self.join {
            Join::Comma => format!(", {relation} as {var}"),
            Join::Inner(on) => format!(" join {relation} as {var} on {}", on.sql(dialect)),
            Join::Left(on) => format!(" left join {relation} as {var} on {}", on.sql(dialect)),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum When {
    Matched,
    Changed,
    Unmatched,
}

#[derive(Clone, Debug)]
pub enum Batch {
    AllMatches,
    EachMatch,
    EachMatchBy { key: Expr, descending: bool },
}

#[derive(Clone, Debug)]
pub struct Rule {
    pub name: RuleName,
    pub form: Form,
    pub priority: i8,
    pub deferred: bool,
    pub no_loop: bool,
    pub when: Option<When>,
    pub variables: Vec<Variable>,
    /// Joined by `and`. With `on`, it mentions every variable.
    pub condition: Vec<Expr>,
    pub within: Option<i64>,
    pub batch: Batch,
    pub action: Vec<Command>,
}

impl Rule {
    /// The event that a variable ranges over, if it is dynamic.
    pub fn event_of(&self, variable: &Variable) -> Option<Event> {
        if let Source::On(event, _) = &variable.source {
            return Some(event.clone());
        }
        let is_previous =
            |part: &Expr| matches!(part, Expr::Previous(var, _) if *var == variable.var);
        let previous = self.condition.iter().any(|test| test.any_part(&is_previous));
        previous.then_some(Event::Replace(Vec::new()))
    }

    /// Adds `new(v)` for each variable that neither `on` nor the condition brings in.
    pub fn mention_all_variables(&mut self) {
        for Variable { var, source, .. } in &self.variables {
            let mentioned = self.condition.iter().any(|test| test.mentions().contains(var));
            if !mentioned && !matches!(source, Source::On(..)) {
                self.condition.push(Expr::New(*var));
            }
        }
    }

    pub fn is_pattern(&self) -> bool {
        !self.is_row_rule()
            && self.variables.iter().all(|variable| self.event_of(variable).is_none())
    }

    pub fn is_check(&self) -> bool {
        self.action.iter().any(|command| matches!(command, Command::Abort(_)))
    }

    pub fn maintained(&self) -> Option<Table> {
        match self.action.as_slice() {
            [Command::Maintain(table, _)] => Some(*table),
            _ => None,
        }
    }

    /// Whether the rule has both event and other variables, so that facts must hold throughout.
    pub fn has_facts(&self) -> bool {
        self.variables.iter().any(Variable::is_event)
            && !self.variables.iter().all(Variable::is_event)
    }

    /// Indexes into `variables`, as they first appear in the text.
    pub fn text_order(&self) -> Vec<usize> {
        let mentions: Vec<Var> = self.condition.iter().flat_map(Expr::mentions).collect();
        let mut order: Vec<usize> = (0..self.variables.len()).collect();
        order.sort_by_key(|&index| {
            let variable = &self.variables[index];
            let first = mentions.iter().position(|var| *var == variable.var);
            (!matches!(variable.source, Source::On(..)), first.unwrap_or(usize::MAX))
        });
        order
    }

    /// Every `select` that the condition and the variables hold, at any depth.
    pub fn queries(&self) -> Vec<&Query> {
        let derived =
            self.variables.iter().filter_map(Variable::derived).flat_map(Derived::queries);
        let tests = derived.clone().flat_map(|query| &query.filter).chain(&self.condition);
        derived.chain(tests.flat_map(Expr::parts).filter_map(Expr::query)).collect()
    }

    pub fn watches(&self, table: Table) -> bool {
        if let Form::Row { table: own, .. } = self.form {
            return own == table;
        }
        let mut ranges = self.queries().into_iter().flat_map(|query| &query.from);
        self.variables.iter().any(|variable| variable.table() == Some(table))
            || ranges.any(|range| range.table == table)
    }

    /// The `create view` statements that the rule needs.
    pub fn views(&self) -> impl Iterator<Item = String> {
        self.variables.iter().filter_map(|Variable { var, source, .. }| match source {
            Source::View(derived) => {
                Some(format!("create view view_{var} as {}", derived.sql(Dialect::Ariel)))
            }
            _ => None,
        })
    }

    fn on_clause(&self) -> Option<String> {
        let Variable { var, source: Source::On(event, table), .. } = self.variables.first()? else {
            return None;
        };
        let event = match event {
            Event::Append => format!("append {table}"),
            Event::Delete => format!("delete {table}"),
            Event::Replace(columns) if columns.is_empty() => format!("replace {table}"),
            Event::Replace(columns) => {
                let columns: Vec<String> = columns.iter().map(Column::to_string).collect();
                format!("replace {table} ({})", columns.join(", "))
            }
        };
        let alias = if *var == Var::Own(*table) { String::new() } else { format!(" as {var}") };
        Some(format!("on {event}{alias}"))
    }

    fn declarations(&self) -> Option<String> {
        let has_joins = self.variables.iter().any(|variable| !matches!(variable.join, Join::Comma));
        let declare = |variable: &Variable| {
            let var = variable.var;
            let relation = match &variable.source {
                Source::On(..) => return None,
                Source::Table(table) if var == Var::Own(*table) && !has_joins => return None,
                Source::Table(table) => table.to_string(),
                Source::Subquery(derived) => format!("({})", derived.sql(Dialect::Ariel)),
                Source::View(_) => format!("view_{var}"),
            };
            Some(if has_joins {
                variable.joined(&relation, Dialect::Ariel)
            } else {
                format!(", {var} in {relation}")
            })
        };
        let list: String = self.variables.iter().filter_map(declare).collect();
        list.strip_prefix(", ").map(|list| format!("from {list}"))
    }
}

/// The rule's text from its name on.
impl Display for Rule {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let condition = || format!("if {}", conjunction(&self.condition, Dialect::Ariel));
        let batch = match &self.batch {
            Batch::AllMatches => None,
            Batch::EachMatch => Some("for each match".to_owned()),
            Batch::EachMatchBy { key, descending } => {
                let direction = if *descending { " desc" } else { "" };
                Some(format!("for each match order by {}{direction}", key.sql(Dialect::Ariel)))
            }
        };
        let clauses = [
            Some(self.name.to_string()),
            (self.priority != 0).then(|| format!("priority {}", self.priority)),
            self.deferred.then(|| "deferred".to_owned()),
            self.no_loop.then(|| "no loop".to_owned()),
            self.on_clause(),
            self.when.map(|when| format!("when {when:?}").to_lowercase()),
            (!self.condition.is_empty()).then(condition),
            self.declarations(),
            self.within.map(|span| format!("within {span}")),
            batch,
            Some(format!("then {}", block(self.action.iter().map(Command::text)))),
        ];
        f.write_str(&clauses.into_iter().flatten().collect::<Vec<_>>().join(" "))
    }
}
