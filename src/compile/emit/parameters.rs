//! A row rule's statements, in which the values of `new` and `old` are parameters.

use super::expr::{Printer, Usage};
use crate::compile::Purpose;
use crate::error::Result;
use crate::expr::Expr;
use crate::plan::Form;
use crate::sqlite::RuleSql;
use crate::sqlite::{Extent, VALUE_FUNCTION};
use crate::syntax::ast::{CommandKind, Literal};
use crate::syntax::{highest_parameter, row_constants};
use crate::value::{Affinity, Datum};

/// How a value of `new` or `old` is written.
#[derive(Clone, Copy, PartialEq)]
pub enum Spelling {
    /// `+?1`. The sign keeps SQLite from planning again for each value.
    Bound,
    /// Through a function, so that nothing takes it for a value that the application bound.
    Copied,
    /// By its name, for people to read.
    Named,
}

impl Printer<'_, '_> {
    /// Prints the command twice: the first time shows how its values must be spelled.
    pub(super) fn with_parameters(&mut self, kind: &CommandKind, purpose: Purpose) -> Result<Form> {
        self.extent = Extent::Current;
        self.usage = Usage::default();
        self.parameters =
            Some(if purpose == Purpose::Explain { Spelling::Named } else { Spelling::Bound });
        let mut sql = self.command(kind)?;
        if self.usage.foreign_code && purpose != Purpose::Explain {
            self.parameters = Some(Spelling::Copied);
            sql = self.command(kind)?;
        }
        // Printing may share a value and then drop it, as where `order by` names a result column.
        let count = highest_parameter(&sql);
        let mut values: Vec<_> =
            self.shared.iter().take(count).map(|shared| shared.value.expr.clone()).collect();
        if matches!(kind, CommandKind::Insert(_)) && self.parameters == Some(Spelling::Bound) {
            bind_constants(&mut sql, &mut values);
        }
        Ok(Form::Direct { sql: Some(RuleSql::new(&sql)), values: values.into(), filter: None })
    }

    /// Reads the shared value that has this name.
    pub(super) fn parameter(&mut self, name: &str, spelling: Spelling) -> String {
        self.usage.shared = true;
        let index = self
            .shared
            .iter()
            .position(|shared| shared.name.eq_ignore_ascii_case(name))
            .expect("it has been shared");
        let value = match spelling {
            Spelling::Named => return name.to_owned(),
            Spelling::Bound => format!("(+?{})", index + 1),
            Spelling::Copied => format!("{VALUE_FUNCTION}(?{})", index + 1),
        };
        match self.shared[index].value.ty.affinity {
            Some(Affinity::Integer) => format!("cast({value} as integer)"),
            _ => value,
        }
    }
}

/// Makes parameters of the constants that an insert stores, so that rules which differ only in those
/// share one statement.
fn bind_constants(insert: &mut String, values: &mut Vec<Expr>) {
    for (at, literal) in row_constants(insert).into_iter().rev() {
        values.push(Expr::Constant(match literal {
            Literal::Integer(integer) => Datum::Integer(integer),
            Literal::Text(text) => Datum::text(&text),
            _ => continue,
        }));
        insert.replace_range(at.start..at.end, &format!("?{}", values.len()));
    }
}
