//! Reads and writes `ariel_subscription` and `ariel_notice`.
//!
//! One index finds a subscription's notices by their state, so no statement here reads the backlog:
//!
//! | `spent` | `due` | The notice is |
//! |---|---|---|
//! | 0 | NULL, or past | ready |
//! | 0 or 1 | to come | leased, or delayed |
//! | 1 | NULL, or past | set aside |

use super::damaged;
use crate::error::Result;
use crate::sqlite::{Execution, Sqlite};
use crate::syntax::ast::Micros;
use crate::syntax::{quote, tokens};
use crate::value::{DatumRef, Row, Scalar};

pub struct Subscription {
    pub name: String,
    /// The names of those that it wants. Empty for all.
    pub notices: Vec<String>,
    pub attempts: i64,
    /// Set if it is temporary.
    pub lapses_at: Option<Micros>,
}

/// A notice as it is stored.
pub struct StoredNotice<'a> {
    pub id: i64,
    pub name: &'a str,
    pub rule: Option<&'a str>,
    pub payload: &'a str,
}

#[derive(Clone, Copy)]
pub struct Subscriptions<'a>(pub &'a Sqlite);

impl Subscription {
    pub fn wants(&self, notice: &str) -> bool {
        self.notices.is_empty() || self.notices.iter().any(|name| name.eq_ignore_ascii_case(notice))
    }

    fn read(row: &Execution<'_>) -> Result<Self> {
        let notices = Some(row.column(1)).filter(|list| !list.is_null()).map(|list| list.to_text());
        let names = tokens(notices.as_deref().unwrap_or_default()).filter(|token| !token.is(","));
        let attempts = row.column(2).as_integer();
        Ok(Self {
            name: row.column(0).to_text(),
            notices: names.map(|name| name.unquoted()).collect(),
            attempts: attempts
                .ok_or_else(|| damaged("a subscription's attempts is not an integer"))?,
            lapses_at: row.column(3).as_integer(),
        })
    }

    fn key(&self) -> DatumRef<'_> {
        DatumRef::str(&self.name)
    }
}

fn optional(value: Option<i64>) -> DatumRef<'static> {
    value.map_or(Scalar::Null, Scalar::Integer)
}

impl Subscriptions<'_> {
    /// Those that the file lacks.
    pub fn create_tables(self) -> Result<()> {
        self.0.execute_batch(include_str!("../../migrations/subscriptions.sql"))
    }
    pub fn all(self) -> Result<Vec<Subscription>> {
        let select = "select name, notices, attempts, lapses_at from main.ariel_subscription";
        self.0.rows(select, &[], Subscription::read)
    }

    pub fn named(self, name: &str) -> Result<Option<Subscription>> {
        let select = "select name, notices, attempts, lapses_at from main.ariel_subscription where name = ?1";
        Ok(self.0.rows(select, &[DatumRef::str(name)], Subscription::read)?.pop())
    }

    /// In place of any with its name, whose notices it keeps.
    pub fn put(self, subscription: &Subscription) -> Result<()> {
        let names: Vec<_> = subscription.notices.iter().map(|name| quote(name)).collect();
        self.0.execute(
            "replace into main.ariel_subscription values (?1, nullif(?2, ''), ?3, ?4)",
            &[
                subscription.key(),
                DatumRef::str(&names.join(", ")),
                Scalar::Integer(subscription.attempts),
                optional(subscription.lapses_at),
            ],
        )
    }

    pub fn remove(self, subscription: &Subscription) -> Result<()> {
        let key = [subscription.key()];
        self.0.execute("delete from main.ariel_notice where subscription = ?1", &key)?;
        self.0.execute("delete from main.ariel_subscription where name = ?1", &key)
    }

    /// The highest id that a notice has had.
    pub fn last_id(self) -> Result<i64> {
        let last = self.0.value("select last_notice from main.ariel_state", &[])?;
        last.as_integer().ok_or_else(|| damaged("last_notice is not an integer"))
    }

    pub fn set_last_id(self, id: i64) -> Result<()> {
        self.0.execute("update main.ariel_state set last_notice = ?1", &[Scalar::Integer(id)])
    }

    pub fn add(self, subscription: &Subscription, notice: &StoredNotice<'_>) -> Result<()> {
        self.0.execute(
            "insert into main.ariel_notice(subscription, id, name, rule, payload) values (?1, ?2, ?3, ?4, ?5)",
            &[
                subscription.key(),
                Scalar::Integer(notice.id),
                DatumRef::str(notice.name),
                notice.rule.map_or(Scalar::Null, DatumRef::str),
                DatumRef::str(notice.payload),
            ],
        )
    }

    pub fn has_ready(self, subscription: &Subscription, now: Micros) -> Result<bool> {
        let select = "select exists (select 1 from main.ariel_notice indexed by ariel_notice_by_due
            where subscription = ?1 and spent = 0 and due is null)
          or exists (select 1 from main.ariel_notice indexed by ariel_notice_by_due
            where subscription = ?1 and spent = 0 and due <= ?2)";
        Ok(self.0.value(select, &[subscription.key(), Scalar::Integer(now)])?.as_integer()
            == Some(1))
    }

    /// Leases the oldest that are ready for a stretch of time. Each row has the columns of `receive`.
    pub fn lease(
        self,
        subscription: &Subscription,
        limit: usize,
        stretch: std::ops::Range<Micros>,
    ) -> Result<Vec<Row>> {
        let key = subscription.key();
        self.0.execute(
            "update main.ariel_notice indexed by ariel_notice_by_due set due = null
            where subscription = ?1 and spent = 0 and due <= ?2",
            &[key, Scalar::Integer(stretch.start)],
        )?;
        // A bound limit would have SQLite prepare this again each time.
        let select = self.0.fixed(
            "select id, name, rule, payload, attempt + 1 from main.ariel_notice indexed by ariel_notice_by_due
            where subscription = ?1 and spent = 0 and due is null order by id",
        );
        let (mut ready, mut rows) = (select.start_with(&[key])?, Vec::new());
        while rows.len() < limit && ready.step()? {
            rows.push(Row::of(ready.columns()));
        }
        drop(ready);
        let update = self.0.fixed(
            "update main.ariel_notice set attempt = attempt + 1, spent = attempt + 1 >= ?3, due = ?4
            where subscription = ?1 and id = ?2",
        );
        let [attempts, due] = [subscription.attempts, stretch.end].map(Scalar::Integer);
        rows.iter().try_for_each(|row| update.execute(&[key, row.get(0), attempts, due]))?;
        Ok(rows)
    }

    /// Says whether it was still there.
    pub fn acknowledge(self, subscription: &Subscription, id: i64) -> Result<bool> {
        let delete = "delete from main.ariel_notice where subscription = ?1 and id = ?2";
        self.0.execute(delete, &[subscription.key(), Scalar::Integer(id)])?;
        Ok(self.0.changes() > 0)
    }

    /// Has it wait for a stretch of time, and says whether it was still there. One that is under its
    /// last lease is set aside instead, and one that is set aside starts afresh.
    pub fn retry(
        self,
        subscription: &Subscription,
        id: i64,
        stretch: std::ops::Range<Micros>,
    ) -> Result<bool> {
        let [id, now, due] = [id, stretch.start, stretch.end].map(Scalar::Integer);
        self.0.execute(
            "update main.ariel_notice set
              attempt = iif(spent and (due > ?3) is not 1, 0, attempt),
              spent = spent and (due > ?3) is 1,
              due = iif(spent and due > ?3, null, ?4)
            where subscription = ?1 and id = ?2",
            &[subscription.key(), id, now, due],
        )?;
        Ok(self.0.changes() > 0)
    }

    /// The first time after this one at which a lease or a delay ends.
    pub fn next_due(self, after: Micros) -> Result<Option<Micros>> {
        let select = "select min((select min(due) from main.ariel_notice indexed by ariel_notice_by_due
            where subscription = s.name and spent = 0 and due > ?1)) from main.ariel_subscription s";
        Ok(self.0.value(select, &[Scalar::Integer(after)])?.as_integer())
    }
}
