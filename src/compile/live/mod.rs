//! Compiles a live query. Names, types and money mean what they do to SQLite.

mod filters;

pub use filters::{Reach, filters};

use super::bind::scope::{Binder, Parameters};
use crate::catalog::{Preference, Schema};
use crate::error::Result;
use crate::plan::{Extent, LiveResult};
use crate::syntax::ast::{Name, RuleForm, Select};
use crate::value::Row;

/// With no `values`, the parameters are left open, and the plan serves only for its [`filters()`].
pub fn compile_live(
    schema: &Schema,
    select: &Select,
    values: Option<&Row>,
    extent: Extent,
) -> Result<LiveResult> {
    let mut binder = Binder::new(schema, Preference::Temp)?;
    binder.form = RuleForm::MaterializedView;
    binder.exact = false;
    binder.parameters = values.cloned().map_or(Parameters::Open, Parameters::Bound);
    let name = Name::new("live query", select.at);
    let mut plan =
        binder.isolated(&select.with, &name, |binder| binder.live_rows(select, &name, extent))?;
    let findings = binder.findings;
    let rerun = plan.query.reruns().into_iter().find_map(|derived| derived.rerun());
    let construct = rerun.map(|rerun| rerun.reason.clone());
    let call = findings.last_volatile.map(|function| format!("a call of {}", function.text));
    plan.obstacle = plan.obstacle.take().or(construct).or(call);
    Ok(LiveResult { reads: findings.reads, reads_time: findings.has_read_time, ..plan })
}
