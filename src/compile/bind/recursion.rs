//! Binds a recursive CTE: its anchors, and the steps that read its own rows.

use super::call::cannot_keep_up;
use super::projection::{Projection, rename};
use super::scope::{Binder, Relation};
use super::types::Type;
use super::window::has_window;
use crate::error::Result;
use crate::expr::Expr;
use crate::plan::{Operator, Presence, Recursion};
use crate::syntax::ast::{Compound, Core, Cte, Item, Name, Range, Select, Source};
use crate::value::Affinity;

/// The term of a `select`'s own `from` that names a CTE.
pub fn reference<'a>(core: &'a Core, cte: &Name) -> Option<&'a Range> {
    core.from.iter().find(|range| matches!(&range.source, Source::Table(table) if table.schema.is_none() && table.name.is(&cte.text)))
}

pub fn is_recursive(cte: &Cte) -> bool {
    cte.select.cores[1..].iter().any(|core| reference(core, &cte.name).is_some())
}

/// `with CTE select * from CTE`.
pub fn all_rows_of(cte: &Cte) -> Select {
    let at = cte.name.at;
    let core = Core {
        items: vec![Item::Everything(at)],
        from: vec![Range::implicit(cte.name.clone())],
        ..Core::default()
    };
    Select { with: vec![cte.clone()], cores: vec![core], at, ..Select::default() }
}

impl Binder<'_> {
    pub fn derive_recursion(&mut self, cte: &Cte, columns: &[String]) -> Result<Relation> {
        let native = self
            .isolated(&cte.select.with, &cte.name, |binder| binder.recursion(cte, columns, None));
        native.or_else(|error| self.rerun_rows(error, &all_rows_of(cte), &cte.name, columns, true))
    }

    /// The steps read its rows as `types`, or at first as the anchors give them.
    fn recursion(
        &mut self,
        cte: &Cte,
        columns: &[String],
        types: Option<Vec<Type>>,
    ) -> Result<Relation> {
        let Cte { name, select, .. } = cte;
        let unusual =
            |what: &str| cannot_keep_up(&format!("a recursive query with {what}"), name.at);
        if select.limit.is_some() || !select.order_by.is_empty() {
            return Err(unusual("its own order or limit"));
        }
        let anchors =
            select.cores.iter().take_while(|core| reference(core, name).is_none()).count();
        let (anchors, steps) = select.cores.split_at(anchors.max(1));
        let operator = steps[0].operator;
        let distinct = operator == Compound::Union;
        let is_step = |core: &Core| core.operator == operator && reference(core, name).is_some();
        if !(distinct || operator == Compound::UnionAll) || !steps.iter().all(is_step) {
            return Err(unusual("these parts"));
        }
        let mut rows = self.compound(anchors, name)?;
        rename(&mut rows.names, columns, name)?;
        for branch in &mut rows.branches {
            branch.outputs.push(Expr::NULL);
        }
        let is_settled = types.is_some();
        let own = Projection {
            names: rows.names.clone(),
            types: types.unwrap_or_else(|| rows.types.clone()),
            ..Projection::default()
        };
        let own = own.into_relation(name, Operator::Recurring(None));
        for core in steps {
            let has_windows = core.items.iter().filter_map(Item::expr).any(has_window);
            if self.is_aggregating(core) || has_windows || (core.distinct && !distinct) {
                return Err(unusual("a step that groups its rows"));
            }
            let outer = self.expansion.recurring.replace(own.clone());
            let selection = self.selection(core, &[]);
            self.expansion.recurring = outer;
            let mut step = self.projection(&selection?, &[], name)?;
            for branch in &mut step.branches {
                let variable =
                    branch.block.variables.iter().find(|variable| variable.source.is_recurring());
                let required = variable.filter(|variable| variable.presence == Presence::Required);
                let slot = required.ok_or_else(|| unusual("an outer join to itself"))?.slot;
                branch.outputs.push(Expr::Column { slot, position: 0 });
            }
            rows.append(step, operator, name)?;
        }
        // As in any compound, all the parts decide a column's affinity.
        let affinity = |ty: &Type| ty.affinity.map(Affinity::for_comparison);
        if !is_settled && !own.types.iter().map(affinity).eq(rows.types.iter().map(affinity)) {
            return self.recursion(cte, columns, Some(rows.types));
        } else if rows.volatile {
            return Err(unusual("a function that may answer differently each time"));
        } else if distinct
            && rows.types.iter().any(|ty| !ty.collation_or(&self.env.binary).is_binary())
        {
            return Err(unusual("union under a collation"));
        }
        Ok(rows.into_relation(name, Operator::Recursion(Recursion { distinct })))
    }
}
