//! Query modification: finds the column that a name means, and reads it from the command's own
//! tables or from the match.

use super::collation::pinned;
use super::expr::{Local, Printed, Printer, Shared};
use crate::compile::Referent;
use crate::compile::bind::scope::{Binder, ambiguous, place_of, spelled};
use crate::compile::bind::subtype::boxed;
use crate::compile::bind::types::{Type, Typed};
use crate::error::{Error, Result};
use crate::sqlite::{Extent, VALUE_FUNCTION};
use crate::syntax::ast::{self, Name};
use crate::syntax::{quote, quote_text};
use crate::value::Affinity;

/// What a value's place in an expression lets SQLite see of it.
#[derive(Clone, Copy, PartialEq)]
pub enum Position {
    /// Its affinity and collation may matter.
    Compared,
    /// Only the value and its subtype do.
    Passed,
}

impl Printer<'_, '_> {
    pub fn local(&self, name: &Name) -> Option<&Local> {
        let mut locals = self.scopes.iter().rev().flat_map(|scope| &scope.locals);
        let local = locals.find(|local| name.is(&local.name))?;
        if let Some(table) = &local.table {
            self.binder.findings.refer_to_table(name, table);
        }
        Some(local)
    }

    pub fn column(&mut self, column: &ast::Column, position: Position) -> Result<Printed> {
        let name = &column.name;
        let in_rule = |binder: &Binder<'_>| match binder.scopes.is_empty() {
            true => Ok(None),
            false => binder.find_at(0, column),
        };
        // Only the rule's variables have previous values.
        let scopes = if column.previous { &[] } else { self.scopes.as_slice() };
        for scope in scopes.iter().rev() {
            let named = |local: &&Local| {
                column.variable.as_ref().is_none_or(|variable| variable.is(&local.name))
            };
            let mut found: Vec<_> = (scope.locals.iter().filter(named))
                .filter_map(|local| Some((local, local.column(&name.text)?)))
                .collect();
            if found.iter().any(|(_, column)| !column.hidden) {
                found.retain(|(_, column)| !column.hidden);
            }
            let rival = match in_rule(self.binder) {
                Ok(Some(rival)) => {
                    rival.column.is_some() && self.local(&self.binder.binding(rival).name).is_none()
                }
                _ => false,
            };
            let alias = scope
                .aliases
                .iter()
                .find(|alias| column.variable.is_none() && name.is(&alias.name));
            match found.as_slice() {
                [(Local { table: Some(table), .. }, _)]
                    if table.column_index(&name.text).is_none() =>
                {
                    self.binder.findings.refer_to_rowid(column, Some(table));
                }
                [(local, _)] => self.binder.findings.refer_to_column(
                    column,
                    &local.name,
                    local.table.as_deref(),
                ),
                [] if alias.is_some() => self.binder.findings.refer(name.at, || Referent::NoColumn),
                _ => {}
            }
            match found.as_slice() {
                [_] if scope.open_to_rule && column.variable.is_none() && rival => {
                    return Err(ambiguous(name));
                }
                // Left bare, a column that `using` merged is SQLite's to resolve.
                [(local, found)]
                    if column.variable.is_some()
                        || !scope.locals.iter().any(|other| {
                            other
                                .columns
                                .iter()
                                .any(|merged| merged.hidden && name.is(&merged.name))
                        }) =>
                {
                    return Ok(Printed::new(
                        format!("{}.{}", quote(&local.name), quote(&found.name)),
                        found.ty.clone(),
                    ));
                }
                [(_, found)] => {
                    let ty = Type { is_declared: false, ..found.ty.clone() };
                    return Ok(Printed::new(quote(&found.name), ty));
                }
                [_, _, ..] => return Err(ambiguous(name)),
                [] if let Some(alias) = alias => {
                    return Ok(Printed::new(quote(&alias.label), alias.ty.clone()));
                }
                [] => {}
            }
        }
        if self.rerun.is_some() {
            return self.outer_column(column, position);
        }
        match in_rule(self.binder)? {
            Some(found) => {
                let previous = if column.previous { "previous " } else { "" };
                let label =
                    format!("{previous}{}.{}", self.binder.binding(found).name.text, name.text);
                let value = self.binder.column(column)?;
                Ok(match position {
                    Position::Compared => self.read_shared(label, value),
                    Position::Passed => self.pass_shared(label, value),
                })
            }
            None if column.double_quoted => {
                self.binder.note_quoted_text(name);
                Ok(Printed::new(quote_text(&name.text), Type::default()))
            }
            None => Err(self.unknown_column(column)),
        }
    }

    fn unknown_column(&self, column: &ast::Column) -> Error {
        let named = |local: &&Local| {
            column.variable.as_ref().is_none_or(|variable| variable.is(&local.name))
        };
        let locals = self.scopes.iter().flat_map(|scope| &scope.locals).filter(named);
        let known: Vec<_> =
            locals.flat_map(|local| &local.columns).map(|column| &column.name).collect();
        match known.is_empty() {
            _ if column.previous && !known.is_empty() => Error::definition(
                "\"previous\" needs a dynamic variable of a rule",
                place_of(column),
            ),
            true => self.binder.unknown_column(column),
            false => Error::unknown("column", &spelled(column), known, place_of(column)),
        }
    }

    /// Adds a column to the P-node's table, and gives its name there.
    pub fn share(&mut self, name: &str, value: &Typed) -> String {
        let mut name = name.to_owned();
        loop {
            match self.shared.iter().find(|shared| shared.name.eq_ignore_ascii_case(&name)) {
                Some(shared) if shared.value.expr == value.expr => return name,
                Some(_) => name.push('_'),
                None => self.shared.push(Shared { name: name.clone(), value: value.clone() }),
            }
        }
    }

    /// The definitions of the columns of the P-node's table.
    pub(super) fn shared_columns(&self) -> String {
        let definition = |Shared { name, value }: &Shared| {
            let affinity = value.ty.affinity.map_or("", Affinity::type_name);
            let collation =
                value.ty.collation.as_ref().map_or("binary", |collation| collation.name());
            format!("{} {affinity} collate {}", quote(name), quote(collation))
        };
        let columns = self.shared.iter().map(definition).collect::<Vec<_>>().join(", ");
        if columns.is_empty() { "unused".to_owned() } else { columns }
    }

    /// Reads a value of the match.
    pub fn read_shared(&mut self, name: String, value: Typed) -> Printed {
        let mut sql = self.shared_column(&name, &value);
        if self.extent == Extent::Current {
            self.match_reads.all += 1;
            if let Some(collation) = value.ty.collation.as_ref().filter(|c| !c.is_binary()) {
                self.match_reads.collated += 1;
                sql = format!("({})", pinned(&sql, collation));
            }
        }
        Printed::new(sql, value.ty)
    }

    /// Reads a value of the match with no collation, and with the subtype of a generated column.
    pub(super) fn pass_shared(&mut self, name: String, value: Typed) -> Printed {
        let sql = match boxed(&value.expr) {
            Some(boxed) => {
                let column = self.shared_column(&format!("boxed {name}"), &boxed.into());
                format!("{VALUE_FUNCTION}({column})")
            }
            None => self.shared_column(&name, &value),
        };
        Printed::new(sql, value.ty)
    }

    fn shared_column(&mut self, name: &str, value: &Typed) -> String {
        let name = self.share(name, value);
        if let Some(spelling) = self.parameters {
            return self.parameter(&name, spelling);
        }
        let name = quote(&name);
        self.usage.shared = true;
        self.usage.enclosed |= self.enclosures > 0;
        match self.extent {
            Extent::All => format!("{}.{name}", self.pnode_alias),
            Extent::Current => format!("(select {name} from {})", self.current_match),
        }
    }
}
