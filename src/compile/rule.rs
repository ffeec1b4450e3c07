//! Compiles a rule of any form.

use std::cell::RefCell;
use std::sync::Arc;

use super::bind::scope::Binder;
use super::bind::types::Type;
use super::emit::action::Write;
use super::environment::Dependencies;
use super::production::{self, Probe};
use super::references::Reference;
use super::{forms, traps};
use crate::catalog::{Preference, Schema};
use crate::error::{Error, Result};
use crate::plan::Rule;
use crate::syntax::ast::{self, Definition, RuleForm, View};
use crate::value::{Affinity, Collation};

#[derive(Clone, Copy, PartialEq)]
pub enum Purpose {
    /// The rule is new: everything is checked now.
    Define,
    /// Its tables have changed. As `Define`, but this connection may lack its functions.
    Recheck,
    /// The rule is stored: what only SQLite can check waits until it is needed.
    Load,
    /// As `Load`, with every command as SQL for people to read.
    Explain,
}

/// What is known of a rule without compiling it.
#[derive(Clone, Default)]
pub struct Heading {
    pub ruleset: Option<Arc<str>>,
    pub priority: f64,
    pub form: RuleForm,
}

impl Heading {
    pub fn of(definition: &Definition) -> Self {
        let ruleset = definition.ruleset().map(|name| name.text.as_str().into());
        Self { ruleset, priority: definition.priority(), form: definition.form() }
    }
}

#[derive(Clone)]
pub struct Compiled {
    pub rule: Arc<Rule>,
    pub writes: Vec<Write>,
    pub warnings: Vec<String>,
    /// What its names mean. Only [`Purpose::Define`] and [`Purpose::Recheck`] note that.
    pub references: Vec<Reference>,
}

/// Compiles a rule that was parsed from `text`. Only an assertion or a statement rule has several parts.
pub fn compile(
    schema: &Schema,
    definition: &Definition,
    text: &str,
    purpose: Purpose,
) -> Result<Vec<Compiled>> {
    compile_recording(schema, definition, text, purpose).map(|(parts, _)| parts)
}

/// As [`compile`], with what the plans depend on.
pub(super) fn compile_recording(
    schema: &Schema,
    definition: &Definition,
    text: &str,
    purpose: Purpose,
) -> Result<(Vec<Compiled>, Dependencies)> {
    let mut binder = Binder::of_form(schema, definition.form())?;
    binder.lenient = purpose != Purpose::Define;
    binder.findings.references =
        matches!(purpose, Purpose::Define | Purpose::Recheck).then(Default::default);
    Ok((binder.definition(definition, text, purpose)?, binder.env.into_dependencies()))
}

/// What the names in a rule's text mean, even if a view's table no longer fits its query.
pub fn references(schema: &Schema, definition: &Definition, text: &str) -> Result<Vec<Reference>> {
    let mut binder = Binder::of_form(schema, definition.form())?;
    binder.lenient = true;
    binder.findings.references = Some(Default::default());
    let parts = binder.definition(definition, text, Purpose::Explain)?;
    Ok(parts.into_iter().flat_map(|part| part.references).collect())
}

/// The condition of each part, for `why rule`.
pub fn compile_probes(
    schema: &Schema,
    definition: &Definition,
    text: &str,
    pick: Option<&ast::Expr>,
) -> Result<Vec<Probe>> {
    let binder = || Binder::of_form(schema, definition.form());
    match definition {
        Definition::Production(rule) => Ok(vec![production::compile_probe(binder()?, rule, pick)?]),
        Definition::Assertion(assertion) => {
            let parts = forms::assertion_parts(&binder()?, assertion, text);
            parts.iter().map(|part| production::compile_probe(binder()?, part, pick)).collect()
        }
        Definition::Row(_) | Definition::View(_) => {
            let message = "\"why\" tests rows against a condition, which only assertions and \"define rule\"s have: try a dry run, or tracing";
            Err(Error::refused(message).in_rule(&definition.name().text))
        }
    }
}

/// A column of a materialized view's query.
pub struct QueryColumn {
    pub name: String,
    pub is_money: bool,
    /// Whether it is money that should have numeric affinity, even if SQLite would give it none.
    pub is_amount: bool,
    pub collation: Collation,
}

/// Fails if the view's query does not compile.
pub fn view_query_columns(schema: &Schema, view: &View) -> Result<Vec<QueryColumn>> {
    let mut binder = Binder::of_form(schema, RuleForm::MaterializedView)?;
    let relation = binder.derive(&view.select, &view.name, &[])?;
    let columns = relation.column_names().into_iter().zip(&*relation.types);
    let column = |(name, ty): (&str, &Type)| QueryColumn {
        name: name.to_owned(),
        is_money: ty.decimal,
        is_amount: ty.is_amount() && ty.affinity != Some(Affinity::Blob),
        collation: ty.collation_or(&binder.env.binary),
    };
    Ok(columns.map(column).collect())
}

/// The columns that tell a view's rows apart, if it has such.
pub fn view_key_columns(schema: &Schema, view: &View) -> Result<Option<Vec<usize>>> {
    let mut binder = Binder::of_form(schema, RuleForm::MaterializedView)?;
    let rows = binder.derive(&view.select, &view.name, &[]).ok();
    Ok(rows.and_then(|rows| forms::view_key_columns(&mut binder, view, &rows)))
}

impl<'a> Binder<'a> {
    fn of_form(schema: &'a Schema, form: RuleForm) -> Result<Self> {
        Ok(Self { form, ..Self::new(schema, Preference::Main)? })
    }

    fn definition(
        &mut self,
        definition: &Definition,
        text: &str,
        purpose: Purpose,
    ) -> Result<Vec<Compiled>> {
        Ok(match definition {
            Definition::Production(rule) => {
                let mut compiled = production::compile(self, rule, text, purpose)
                    .map_err(|error| traps::with_hint(error, text))?;
                if purpose == Purpose::Define {
                    compiled.warnings.extend(traps::warnings(
                        rule,
                        &compiled.rule,
                        &compiled.writes,
                        text,
                    ));
                }
                vec![compiled]
            }
            Definition::Assertion(assertion) => {
                forms::compile_assertion(self, assertion, text, purpose)?
            }
            Definition::Row(rule) if let Some(tables) = &rule.transition_tables => {
                forms::compile_statement_rule(self, rule, tables, text, purpose)?
            }
            Definition::Row(rule) => vec![forms::compile_row_rule(self, rule, text, purpose)?],
            Definition::View(view) => vec![forms::compile_view(self, view, purpose)?],
        })
    }

    /// Adds what binding has gathered to a plan, and starts afresh.
    pub(super) fn finish(&mut self, plan: Rule, writes: Vec<Write>) -> Compiled {
        self.warn_of_reruns(&plan);
        let mut warnings = Vec::new();
        for warning in self.findings.warnings.drain(..) {
            if !warnings.contains(&warning) {
                warnings.push(warning);
            }
        }
        self.findings.volatile_calls = 0;
        let mentions = std::mem::take(&mut self.findings.mentions);
        let reads = std::mem::take(&mut self.findings.reads).into();
        // SQLite may read anything in a query that it runs again.
        let reads_rowid =
            std::mem::take(&mut self.findings.reads_rowid) || !plan.query.reruns().is_empty();
        let lacking_function = self.findings.lacking_function.take();
        Compiled {
            rule: Arc::new(Rule { mentions, reads, reads_rowid, lacking_function, ..plan }),
            writes,
            warnings,
            references: self.findings.references.as_ref().map(RefCell::take).unwrap_or_default(),
        }
    }
}
