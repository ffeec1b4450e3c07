//! A stream of events through a sequence rule, an absence rule and a window, with expiry.

use std::time::Duration;

use crate::harness::{Batching, Engine, Nanos, Outcome, Side, Storage, report, timed};

const TABLES: &str = "create table request(id integer primary key, client int, at real);
     create table reply(request int, at real);
     create table busy(client integer primary key, requests int);
     create table tally(answered int, ignored int); insert into tally values (0, 0)";

const RULES: &str = "set clock manual at 0;
     define event request time at expire; define event reply time at expire;
     define rule answered if reply.request = request.id and reply after[0, 2] request
     then update tally set answered = answered + (select count(*) from pnode);
     define rule ignored if not exists (select 1 from reply r where r.request = request.id and r after[0, 2] request)
     then update tally set ignored = ignored + (select count(*) from pnode);
     define rule load if recent.requests >= 30
     from recent in (select r.client, count(*) as requests from request r where r in last 5 group by r.client)
     then maintain busy (client = recent.client, requests = recent.requests)";

/// A batch is one second of events: 526 requests from 100 clients, and replies to nine in ten.
const BATCH: i64 = 1000;
const REQUESTS: i64 = 526;

fn batch(side: &Side, second: i64, batching: Batching) -> Outcome {
    let requests = || (second * REQUESTS..).take(REQUESTS as usize);
    let answered =
        requests().enumerate().filter(|(index, _)| index % 10 != 9).map(|(_, id)| [id, second]);
    let insert = || {
        side.each(
            "insert into request values (?1, ?2, ?3)",
            requests().map(|id| [id, id * id % 997 % 100, second]),
        )?;
        side.each("insert into reply values (?1, ?2)", answered)
    };
    side.in_transaction(|| {
        let Engine::Ariel(db) = &side.engine else { return insert() };
        if batching == Batching::Bulk {
            db.transition(|_| insert())?
        } else {
            insert()?
        }
        side.batch("advance clock 1")
    })
}

/// Streams some hundreds of batches, and reports on the first hundred, the middle one and the last.
fn stream(hundreds: i64, batching: Batching) -> Outcome {
    let (ours, plain) = (
        Side::ariel(Storage::Wal, &format!("{TABLES}; {RULES}"))?,
        Side::sqlite(Storage::Wal, TABLES)?,
    );
    for hundred in 1..=hundreds {
        let mut times = [Duration::ZERO; 2];
        for second in (hundred - 1) * 100..hundred * 100 {
            times[0] += timed(|| batch(&ours, second, batching))?;
            times[1] += timed(|| batch(&plain, second, batching))?;
        }
        if [1, hundreds / 2, hundreds].contains(&hundred) {
            let file = ours.text("select '' || (page_count * page_size / 1000) from pragma_page_count, pragma_page_size")?;
            let stored = ours.database().work().stored_bytes / 1000;
            let unit = if batching == Batching::Bulk { "batch" } else { "event" };
            let workload = format!(
                "event stream at {} thousand, a transition each {unit}: {stored} KB stored, file {file} KB",
                hundred * 100
            );
            report(
                &workload,
                Nanos::each(times[0], 100 * BATCH),
                "plain inserts",
                Nanos::each(times[1], 100 * BATCH),
            );
        }
    }
    ours.batch("advance clock 10")?;
    let left =
        "select answered || ' ' || ignored || ' ' || (select count(*) from request) from tally";
    assert_eq!(ours.text(left)?, format!("{} {} 0", 47_400 * hundreds, 5_200 * hundreds));
    Ok(())
}

pub fn run() -> Outcome {
    stream(10, Batching::Bulk)?;
    stream(1, Batching::RowByRow)
}
