//! `receive`, `acknowledge` and `retry`.

use crate::catalog::Subscriptions;
use crate::error::{Error, Result};
use crate::limits::MAX_MICROS;
use crate::session::Session;
use crate::session::txn::Intent;
use crate::sqlite::LastWrite;
use crate::syntax::Place;
use crate::syntax::ast::Micros;
use crate::syntax::subscription::{Request, RequestVerb, Span};
use crate::value::{DatumRef, Row, Scalar};

/// A query with the columns of `receive`.
pub const RECEIVED: &str =
    "select null as id, null as name, null as rule, null as payload, null as attempt";

const DEFAULT_LIMIT: usize = 100;
const DEFAULT_LEASE: Micros = 5 * 60 * 1_000_000;

/// Drivers often bind numbers as text.
fn whole_number(value: DatumRef<'_>) -> Option<i64> {
    match value {
        Scalar::Text(_) => value.to_text().parse().ok(),
        Scalar::Real(real) if real.fract() == 0.0 => Some(real as i64),
        _ => value.as_integer(),
    }
}

fn duration(request: &Request, values: &[Row]) -> Result<Option<Micros>> {
    let (at, unit) = match request.duration {
        None => return Ok(None),
        Some(Span::Fixed(micros)) => return Ok(Some(micros)),
        Some(Span::Parameter { at, unit }) => (at, unit),
    };
    let value = values[request.arguments.len()].get(0);
    let micros = value.to_text().parse().ok().map(|amount: f64| amount * unit as f64);
    match micros.filter(|micros| (0.0..=MAX_MICROS as f64).contains(micros)) {
        Some(micros) => Ok(Some(micros as Micros)),
        None => Err(Error::value(format!("{value} is not a duration of 0 or more")).at(at)),
    }
}

fn limit(value: DatumRef<'_>, at: Place) -> Result<usize> {
    whole_number(value).and_then(|limit| limit.try_into().ok()).ok_or_else(|| {
        Error::value(format!("the limit must be a whole number, 0 or more, not {value}")).at(at)
    })
}

fn notice_id(value: DatumRef<'_>, at: Place, last_id: i64) -> Result<i64> {
    let id = whole_number(value).filter(|id| (1..=last_id).contains(id));
    id.ok_or_else(|| Error::value(format!("no notice has had the id {value}")).at(at))
}

impl Session {
    /// Gives the number of notices that it has settled. `values` has a row for each of
    /// [`Request::evaluated`].
    pub(in crate::session) fn run_request(
        &self,
        request: &Request,
        values: &[Row],
        rows: Option<&mut Vec<Row>>,
    ) -> Result<u64> {
        self.state.require_idle()?;
        self.file.read_catalog_edits();
        let duration = duration(request, values)?;
        if request.verb != RequestVerb::Receive {
            return self.settle(request, values, duration.unwrap_or(0));
        }
        let given = request.arguments.first().map(|at| limit(values[0].get(0), *at));
        let limit = given.transpose()?.unwrap_or(DEFAULT_LIMIT);
        let received = self.receive(request, limit, duration.unwrap_or(DEFAULT_LEASE))?;
        if let Some(rows) = rows {
            *rows = received;
        }
        Ok(0)
    }

    fn receive(&self, request: &Request, limit: usize, lease: Micros) -> Result<Vec<Row>> {
        let (store, clock) = (Subscriptions(self.sqlite()), &self.engine.cx.clock);
        self.reported.has_received.set(true);
        let glance = self.begin(Intent::Glance)?;
        let subscription = self.subscription(&request.subscription)?;
        let has_ready = limit > 0 && store.has_ready(&subscription, clock.now().micros())?;
        let is_behind = glance.owns_transaction() && self.has_work_due()?;
        drop(glance);
        if is_behind {
            self.begin(Intent::Write)?.commit()?;
        } else if !has_ready {
            return Ok(Vec::new());
        }
        let mut txn = self.begin(Intent::WriteRows)?;
        txn.make_undoable()?;
        let now = clock.now().micros();
        let rows =
            store.lease(&self.subscription(&request.subscription)?, limit, now..now + lease)?;
        txn.commit().map(|()| rows)
    }

    fn settle(&self, request: &Request, values: &[Row], delay: Micros) -> Result<u64> {
        let store = Subscriptions(self.sqlite());
        let mut txn = self.begin(Intent::WriteRows)?;
        txn.make_undoable()?;
        txn.last_write.changes = 0;
        let subscription = self.subscription(&request.subscription)?;
        let last_id = store.last_id()?;
        let given = request.arguments.iter().zip(values);
        let mut ids: Vec<_> = given
            .map(|(at, value)| notice_id(value.get(0), *at, last_id))
            .collect::<Result<_>>()?;
        ids.sort_unstable();
        ids.dedup();
        let now = self.engine.cx.clock.now().micros();
        let mut changes = 0;
        for id in ids {
            changes += u64::from(match request.verb {
                RequestVerb::Retry => store.retry(&subscription, id, now..now + delay)?,
                _ => store.acknowledge(&subscription, id)?,
            });
        }
        let last_write = LastWrite { changes, ..txn.last_write };
        txn.commit_as(last_write).map(|()| changes)
    }
}
