//! Binds a table-valued function, such as `json_each`.

use super::call::{SELECT, cannot_keep_up};
use super::projection::Projection;
use super::scope::{Binder, Relation};
use crate::catalog::{Home, Storage, Table};
use crate::error::{Error, Result};
use crate::expr::{Comparison, Expr, Slot, Slots};
use crate::plan::{Operator, TableFunction};
use crate::sqlite::RuleSql;
use crate::sqlite::{BOX_FUNCTION, VALUE_FUNCTION};
use crate::syntax::ast::{self, Arm, Comparator, TableName};
use crate::syntax::{Place, quote};
use crate::value::{Bytes, Datum};

/// The column whose values may have a subtype, and so are held boxed.
const BOXED_COLUMN: &str = "value";

/// Whether a virtual table's rows follow from its arguments alone. That is taken on trust of an
/// application's function. A table in the schema has rows of its own, and some of SQLite's
/// functions show the state of the database.
pub fn is_pure_function(table: &Table) -> bool {
    const SHOWING_STATE: [&str; 6] =
        ["pragma_", "sqlite_", "dbstat", "bytecode", "tables_used", "fsdir"];
    let name = table.name.to_ascii_lowercase();
    table.home == Home::Builtin && !SHOWING_STATE.iter().any(|start| name.starts_with(start))
}

impl Binder<'_> {
    pub fn table_function(&mut self, name: &TableName, arguments: usize) -> Result<Relation> {
        let at = name.name.at;
        let table = self.table(name)?;
        if !is_pure_function(&table) {
            let message = format!(
                "a rule cannot watch {}(): its rows do not follow from its arguments",
                table.name
            );
            return Err(Error::definition(message, at));
        }
        let mut rows = Projection::default();
        let mut list = Vec::new();
        for (index, column) in
            table.columns.iter().enumerate().filter(|(_, column)| column.storage != Storage::Hidden)
        {
            let quoted = quote(&column.name);
            list.push(if column.name == BOXED_COLUMN {
                format!("{BOX_FUNCTION}({quoted})")
            } else {
                quoted
            });
            rows.names.push(column.name.clone());
            rows.types.push(self.column_type(&table, index, at)?);
        }
        let parameters = vec![format!("{VALUE_FUNCTION}(?)"); arguments].join(", ");
        let sql = RuleSql::new(&format!(
            "select {} from {}({parameters})",
            list.join(", "),
            table.qualified()
        ));
        self.validate(&sql, at)?;
        Ok(rows.into_relation(
            &name.name,
            Operator::Function(TableFunction { sql, is_lenient: false }),
        ))
    }

    /// Says that the variable with this index in the open scope has its rows from these arguments.
    pub fn require_arguments(
        &mut self,
        index: usize,
        arguments: &[ast::Expr],
        at: Place,
    ) -> Result<()> {
        let bindings = &self.scope().bindings[index..];
        let functions =
            bindings.iter().filter(|binding| binding.relation.source.function().is_some());
        let unknown: Slots = functions.map(|binding| Slots::of(binding.slot)).collect();
        let mut operands = vec![Expr::Column { slot: bindings[0].slot, position: 0 }];
        for argument in self.exprs(arguments)? {
            let mut is_plain =
                !argument.expr.slots().meets(unknown | Slots::CLOCK | Slots::VOLATILE);
            argument.expr.visit(&mut |expr| is_plain &= !matches!(expr, Expr::Subquery { .. }));
            if !is_plain {
                return Err(cannot_keep_up(
                    "a table-valued function of more than the rows before it",
                    at,
                ));
            }
            operands.push(argument.expr);
        }
        self.scope().parts.conjuncts.push(Expr::Yields(operands.into()));
        Ok(())
    }

    /// A column of a derived relation's row.
    pub fn derived_column(&self, relation: &Relation, slot: Slot, index: usize) -> Expr {
        let held = Expr::Column { slot, position: crate::plan::RowLayout::column(index) };
        if relation.source.function().is_none() || relation.column_names()[index] != BOXED_COLUMN {
            return held;
        }
        let least_blob = Expr::Constant(Datum::Blob(Bytes::default()));
        let when =
            Expr::compare(Comparator::GreaterOrEqual, Comparison::EXACT, held.clone(), least_blob);
        Expr::Case(Box::new([Arm { when, then: self.unboxed(held.clone()) }]), Box::new(held))
    }

    /// The value, with its subtype, that a box holds.
    pub fn unboxed(&self, boxed: Expr) -> Expr {
        let sql = RuleSql::new(&format!("{SELECT}{VALUE_FUNCTION}(?)"));
        Expr::Sql { sql, arguments: Box::new([boxed]), volatile: false }
    }
}
