//! The syntax trees of the four forms of rule.

use super::Place;
use super::ast::{
    Command, CommandKind, EventKind, Expr, ExprKind, Item, Name, Rule, Select, TableName,
};

/// How a rule is written.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum RuleForm {
    /// `define rule`.
    #[default]
    Production,
    /// `create rule`.
    Row,
    /// `create rule … for each statement`.
    Statement,
    /// `create assertion`.
    Assertion,
    /// `create materialized view`.
    MaterializedView,
}

#[derive(Clone, Debug)]
pub enum Definition {
    Production(Box<Rule>),
    Row(RowRule),
    Assertion(Assertion),
    View(View),
}

#[derive(Clone, Debug)]
pub struct RowRule {
    pub name: Name,
    pub ruleset: Option<Name>,
    pub deferred: bool,
    pub events: Vec<EventKind>,
    /// Those of `update of`.
    pub columns: Vec<Name>,
    pub table: TableName,
    /// Set under `for each statement`.
    pub transition_tables: Option<TransitionTables>,
    pub condition: Option<Expr>,
    pub body: Vec<Command>,
    /// From its name to its last token, as in the other two.
    pub at: Place,
}

/// The names that `referencing` gives to a statement's changed rows.
#[derive(Clone, Debug, Default)]
pub struct TransitionTables {
    pub old: Option<Name>,
    pub new: Option<Name>,
}

#[derive(Clone, Debug)]
pub struct Assertion {
    pub name: Name,
    pub condition: Expr,
    pub condition_at: Place,
    pub message: Option<Expr>,
    pub deferrable: bool,
    pub deferred: bool,
    /// The words `not valid`, with the blanks before them.
    pub not_valid: Option<Place>,
    pub at: Place,
}

#[derive(Clone, Debug)]
pub struct View {
    pub name: Name,
    pub columns: Vec<Name>,
    pub select: Select,
    pub select_at: Place,
    pub at: Place,
}

/// How many of a query's items come before its first `*`, and after its last.
#[derive(Clone, Copy)]
pub struct Stars {
    pub before: usize,
    pub after: usize,
}

impl View {
    /// Set if some of its columns take their names from a `*`.
    pub fn stars(&self) -> Option<Stars> {
        let items = &self.select.cores.first().filter(|_| self.columns.is_empty())?.items;
        let is_star =
            |item: &Item| item.expr().is_none_or(|expr| matches!(expr.kind, ExprKind::All(_)));
        let before = items.iter().position(is_star)?;
        Some(Stars { before, after: items.iter().rev().position(is_star)? })
    }
}

impl RuleForm {
    /// What a statement calls it.
    pub(crate) fn noun(self) -> &'static str {
        match self {
            Self::Production | Self::Row | Self::Statement => "rule",
            Self::Assertion => "assertion",
            Self::MaterializedView => "materialized view",
        }
    }
}

impl Definition {
    pub fn form(&self) -> RuleForm {
        match self {
            Self::Production(_) => RuleForm::Production,
            Self::Row(RowRule { transition_tables: Some(_), .. }) => RuleForm::Statement,
            Self::Row(_) => RuleForm::Row,
            Self::Assertion(_) => RuleForm::Assertion,
            Self::View(_) => RuleForm::MaterializedView,
        }
    }

    pub fn name(&self) -> &Name {
        match self {
            Self::Production(rule) => &rule.name,
            Self::Row(RowRule { name, .. })
            | Self::Assertion(Assertion { name, .. })
            | Self::View(View { name, .. }) => name,
        }
    }

    pub fn ruleset(&self) -> Option<&Name> {
        match self {
            Self::Production(rule) => rule.ruleset.as_ref(),
            Self::Row(rule) => rule.ruleset.as_ref(),
            Self::Assertion(_) | Self::View(_) => None,
        }
    }

    /// See [`Assertion::not_valid`].
    pub fn not_valid(&self) -> Option<Place> {
        if let Self::Assertion(assertion) = self { assertion.not_valid } else { None }
    }

    pub fn priority(&self) -> f64 {
        if let Self::Production(rule) = self { rule.priority } else { 0.0 }
    }

    /// The stretch of its text that is stored.
    pub fn at(&self) -> Place {
        match self {
            Self::Production(rule) => rule.at,
            Self::Row(RowRule { at, .. })
            | Self::Assertion(Assertion { at, .. })
            | Self::View(View { at, .. }) => *at,
        }
    }

    /// The text to store for it, given the text that it was parsed from. That leaves out
    /// `or replace` and `if not exists`.
    pub fn stored_text(&self, text: &str) -> String {
        let stored = &text[self.at().start..self.at().end];
        match self.form() {
            RuleForm::Production => format!("define {stored}"),
            form => format!("create {} {stored}", form.noun()),
        }
    }

    /// Where a place of the text that it was parsed from lies in `stored`, its stored text.
    pub fn stored_place(&self, at: Place, stored: &str) -> Place {
        let moved = |offset: usize| (offset + stored.len()).saturating_sub(self.at().end);
        Place { start: moved(at.start), end: moved(at.end) }
    }

    /// The stretch of its text that names the tables which it watches.
    pub fn watching(&self) -> Place {
        match self {
            Self::Production(rule) => {
                let end = rule.action.first().map_or(rule.at.end, |command| command.at.start);
                Place { start: rule.name.at.end, end }
            }
            Self::Row(rule) => rule.table.name.at,
            Self::Assertion(assertion) => assertion.condition_at,
            Self::View(view) => view.select_at,
        }
    }

    /// The table that it keeps equal to a query, in lower case.
    pub fn maintained(&self) -> Option<String> {
        let name = match self {
            Self::Production(rule) => {
                rule.action.iter().find_map(|command| match &command.kind {
                    CommandKind::Maintain(table, _) => Some(&table.name),
                    _ => None,
                })?
            }
            Self::View(view) => &view.name,
            Self::Row(_) | Self::Assertion(_) => return None,
        };
        Some(name.text.to_ascii_lowercase())
    }

    /// Whether it must hear of each row that is inserted into a table.
    pub fn hears_inserts_into(&self, table: &str) -> bool {
        match self {
            Self::Production(rule) => rule
                .on
                .as_ref()
                .is_some_and(|on| on.kind == EventKind::Append && on.table.name.is(table)),
            Self::Row(rule) => {
                rule.events.contains(&EventKind::Append) && rule.table.name.is(table)
            }
            Self::Assertion(_) | Self::View(_) => false,
        }
    }
}
