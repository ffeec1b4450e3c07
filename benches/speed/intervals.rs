//! Rule `i` logs the rows with `1000·i < sal ≤ 1000·(i+1)`, and every row fires one rule.

use std::cell::Cell;

use ariel::Database;

use crate::harness::{
    Batching, Nanos, Outcome, Side, Storage, clips, median, numbers, race, report, report_alone,
    scatter, timed,
};

pub const TABLES: &str =
    "create table emp(id integer primary key, name text, age int, sal int, dno int, jno int);
     create table log(rule int, emp int)";
pub const DIGEST: &str = "select count(*) || ' ' || sum(rule * (emp % 1000)) from log";
const INSERT: &str = "insert into emp(name, age, sal, dno, jno)";
pub const ROWS: i64 = 10_000;

pub fn in_interval(row: &str, rule: i64) -> String {
    format!("{row}.sal > {} and {row}.sal <= {}", 1000 * rule, 1000 * (rule + 1))
}

pub fn rules(count: i64) -> String {
    let rule =
        |i| format!("define rule r{i} if {} then append log ({i}, emp.id);", in_interval("emp", i));
    (0..count).map(rule).collect()
}

pub fn triggers(count: i64) -> String {
    let trigger = |i| {
        let test = in_interval("new", i);
        format!(
            "create trigger r{i} after insert on emp when {test} begin insert into log values ({i}, new.id); end;"
        )
    };
    (0..count).map(trigger).collect()
}

/// Inserts rows whose salaries are scattered over the intervals of `rules` rules.
pub fn insert(side: &Side, rows: i64, rules: i64, batching: Batching) -> Outcome {
    let salary = format!("i * 7919 % {rules} * 1000 + 500");
    side.in_transaction(|| match batching {
        Batching::RowByRow => side.each(
            &format!("{INSERT} values ('Someone', 30, ?1, ?2, ?3)"),
            (1..=rows).map(|n| [scatter(n, rules) * 1000 + 500, n % 7, n % 5]),
        ),
        Batching::Bulk => {
            let select = format!("select 'Someone', 30, {salary}, i % 7, i % 5 from n");
            side.each(&format!("{INSERT} {} {select}", numbers("?1")), [[rows]])
        }
    })
}

pub fn beside_triggers() -> Outcome {
    for storage in [Storage::Memory, Storage::Wal] {
        for count in [1, 25, 200, 10_000] {
            for batching in [Batching::RowByRow, Batching::Bulk] {
                let ours = Side::ariel(storage, &format!("{TABLES}; {}", rules(count)))?;
                let theirs = Side::sqlite(storage, &format!("{TABLES}; {}", triggers(count)))?;
                let counts = [ROWS, ROWS.min(400_000 / count)];
                let [ours, theirs] = race([&ours, &theirs], counts, DIGEST, |side, rows| {
                    insert(side, rows, count, batching)
                })?;
                report(
                    &format!("interval rules: {count}, {batching}, {storage}"),
                    ours,
                    "triggers",
                    theirs,
                );
            }
        }
    }
    Ok(())
}

/// A bulk insert and a statement for each rule's firing, with nothing worked out.
pub fn floor() -> Outcome {
    const RULES: i64 = 10_000;
    let ours = Side::sqlite(Storage::Memory, TABLES)?;
    let theirs = Side::sqlite(Storage::Memory, &format!("{TABLES}; {}", triggers(RULES)))?;
    let inserted = Cell::new(0);
    let [ours, theirs] = race([&ours, &theirs], [ROWS, 400_000 / RULES], DIGEST, |side, rows| {
        insert(side, rows, RULES, Batching::Bulk)?;
        if std::ptr::eq(side, &theirs) {
            return Ok(());
        }
        let before = inserted.replace(inserted.get() + rows);
        let firings = (1..=rows).map(|n| [scatter(n, RULES), before + n]);
        side.in_transaction(|| side.each("insert into log values (?1, ?2)", firings))
    })?;
    report(&format!("no Ariel: interval rules: {RULES}, bulk, by hand"), ours, "triggers", theirs);
    Ok(())
}

pub fn one_huge_statement() -> Outcome {
    const RULES: i64 = 200;
    const HUGE: i64 = 500_000;
    let mut rounds = Vec::new();
    for _ in 0..3 {
        let ours = Side::ariel(Storage::Memory, &format!("{TABLES}; {}", rules(RULES)))?;
        let theirs = Side::sqlite(Storage::Memory, &format!("{TABLES}; {}", triggers(RULES)))?;
        let time = |side| {
            timed(|| insert(side, HUGE, RULES, Batching::Bulk)).map(|time| Nanos::each(time, HUGE))
        };
        rounds.push([time(&ours)?, time(&theirs)?]);
        assert_eq!(ours.text(DIGEST)?, theirs.text(DIGEST)?);
    }
    let [ours, theirs] = median(&mut rounds);
    report(
        &format!("interval rules: {RULES}, one statement of {HUGE} rows"),
        ours,
        "triggers",
        theirs,
    );
    Ok(())
}

pub fn many_rules() -> Outcome {
    const MANY: i64 = 100_000;
    let (few, many) = (
        Side::ariel(Storage::Wal, &format!("{TABLES}; {}", rules(200)))?,
        Side::ariel(Storage::Wal, TABLES)?,
    );
    let script = rules(MANY);
    report_alone(
        "define 100,000 rules in one transaction",
        Nanos::each(timed(|| many.in_transaction(|| many.batch(&script)))?, 1),
    );
    let reopening = timed(|| {
        let db = Database::open(many.folder.path().join("bench.db"))?;
        db.execute_batch("begin; insert into emp(sal) values (500)")?;
        assert_eq!(db.work().firings, 1);
        db.execute_batch("rollback")?;
        // Freeing the rules is no part of opening.
        std::mem::forget(db);
        Ok(())
    })?;
    report_alone("reopen them, and write a row", Nanos::each(reopening, 1));
    for (reached, spread) in [(200, "200 of them"), (MANY, "all of them")] {
        let rules_of = |side: &Side| if std::ptr::eq(side, &many) { reached } else { 200 };
        let digest = "select '' || (count(*) - (select count(*) from emp)) from log";
        let [ours, theirs] = race([&many, &few], [MANY / 2; 2], digest, |side, rows| {
            insert(side, rows, rules_of(side), Batching::RowByRow)
        })?;
        report(
            &format!("100,000 interval rules, rows spread over {spread}"),
            ours,
            "Ariel, 200 rules",
            theirs,
        );
    }
    Ok(())
}

/// CLIPS keeps its facts in memory only, and has no transactions.
pub fn beside_clips() -> Outcome {
    for count in [1, 200, 10_000] {
        let rows = ROWS.min(2_000_000 / count);
        let rule = |i| {
            let test = format!("?s&:(> ?s {})&:(<= ?s {})", 1000 * i, 1000 * (i + 1));
            format!(
                "(defrule r{i} (emp (id ?id) (sal {test})) => (assert (log {i} ?id)) (bind ?*sum* (+ ?*sum* {i})))\n"
            )
        };
        let program = format!(
            "(deftemplate emp (slot id) (slot name) (slot age) (slot sal) (slot dno) (slot jno))
             (defglobal ?*sum* = 0 ?*start* = 0)\n{}(bind ?*start* (time))
             (loop-for-count (?n 1 {rows})
               (assert (emp (id ?n) (name Someone) (age 30) (sal (+ 500 (* 1000 (mod (* ?n 7919) {count})))) (dno 1) (jno 1)))
               (run))
             (printout t \"result \" (- (time) ?*start*) \" \" ?*sum* crlf)",
            (0..count).map(rule).collect::<String>()
        );
        let Some((time, sum)) = clips(&program)? else { return Ok(()) };
        let ours = Side::ariel(Storage::Memory, &format!("{TABLES}; {}", rules(count)))?;
        insert(&ours, rows, count, Batching::RowByRow)?;
        assert_eq!(ours.text("select '' || sum(rule) from log")?, sum);
        let [ours] = race([&ours], [ROWS], DIGEST, |side, rows| {
            insert(side, rows, count, Batching::RowByRow)
        })?;
        report(
            &format!("interval rules: {count}, row by row, memory"),
            ours,
            "CLIPS",
            Nanos::each(time, rows),
        );
    }
    Ok(())
}
