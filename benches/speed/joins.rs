//! Rules with joins.

use ariel::AlphaPolicy;

use crate::harness::{
    Batching, Nanos, Outcome, Side, Storage, numbers, race, report, report_alone, scatter, timed,
};
use crate::intervals::{DIGEST, ROWS, TABLES, in_interval, insert};

const MILLION: i64 = 1_000_000;

fn tables() -> String {
    format!(
        "{TABLES};
         create table dept(dno integer primary key, name text);
         create table job(jno integer primary key, title text);
         insert into dept {} select i - 1, iif(i = 7, 'Toy', 'Sales') from n;
         insert into job {} select i - 1, 'Clerk' from n",
        numbers(7),
        numbers(5)
    )
}

/// The joins of a rule with this many variables.
fn joins(row: &str, variables: usize) -> String {
    let dept = format!(" and {row}.dno = dept.dno and dept.name = 'Sales'");
    [dept, format!(" and {row}.jno = job.jno and job.title = 'Clerk'")][..variables - 1].concat()
}

fn rules(verb: &str, count: i64, variables: usize) -> String {
    let rule = |i| {
        format!(
            "{verb} rule r{i} if {}{} then append log ({i}, emp.id);",
            in_interval("emp", i),
            joins("emp", variables)
        )
    };
    (0..count).map(rule).collect()
}

/// Updates of the table that every rule joins, and that none of them has a partner for.
pub fn joined_table() -> Outcome {
    const FEW: i64 = 10;
    for (kind, event) in [("event", "on append emp"), ("pattern", "")] {
        let side = |count| {
            let rules = rules("define", count, 2).replace(" if ", &format!(" {event} if "));
            let visits = "alter table dept add column visits int default 0";
            Side::ariel(Storage::Memory, &format!("{}; {visits}; {rules}", tables()))
        };
        for count in [200, 10_000] {
            let digest = "select sum(visits) || ' ' || (select count(*) from log) from dept";
            let [many, few] =
                race([&side(count)?, &side(FEW)?], [100; 2], digest, |side, rows| {
                    let visit = "update dept set visits = visits + 1 where dno = ?1";
                    side.in_transaction(|| side.each(visit, (0..rows).map(|n| [n % 6])))
                })?;
            let workload = format!("update of a table that {count} {kind} rules join");
            report(&workload, many, &format!("Ariel, {FEW} rules"), few);
        }
    }
    Ok(())
}

/// Section 6 of Hanson's paper: the times to install, to activate and to test a token.
pub fn paper() -> Outcome {
    for rows in [25, MILLION] {
        // These rows match no rule, so activating fires nothing.
        let emp = format!(
            "insert into emp {} select i, 'Someone', 30, -i, i % 7, i % 5 from n; create index by_sal on emp(sal)",
            numbers(rows)
        );
        for variables in 1..=3 {
            for count in [25, 200] {
                let side = Side::ariel(Storage::Memory, &format!("{}; {emp}", tables()))?;
                let install =
                    Nanos::each(timed(|| side.batch(&rules("install", count, variables)))?, count);
                let activate =
                    Nanos::each(timed(|| side.batch("activate ruleset default_rules"))?, count);
                // Keeping the index costs more as the salaries spread, so that is taken out.
                let bare = Side::sqlite(Storage::Memory, &format!("{}; {emp}", tables()))?;
                let digest = "select '' || sum(sal) from emp";
                let [write, bare] = race([&side, &bare], [ROWS / 5; 2], digest, |side, rows| {
                    insert(side, rows, count, Batching::RowByRow)
                })?;
                assert_eq!(
                    side.text("select '' || count(distinct rule) from log")?,
                    count.to_string()
                );
                let token = Nanos(write.0 - bare.0);
                let workload = format!(
                    "{count} rules of {variables} variables, emp at {rows}: install, activate, token"
                );
                report_alone(&workload, format!("{install}, {activate}, {token}"));
            }
        }
    }
    Ok(())
}

pub fn three_tables() -> Outcome {
    const RULES: i64 = 200;
    // Only the triggers on emp are there. Those on dept and job would never run here.
    let trigger = |i| {
        format!(
            "create trigger r{i} after insert on emp when {} begin insert into log select {i}, new.id from dept, job where true{}; end;",
            in_interval("new", i),
            joins("new", 3)
        )
    };
    let triggers: String = (0..RULES).map(trigger).collect();
    for storage in [Storage::Memory, Storage::Wal] {
        for batching in [Batching::RowByRow, Batching::Bulk] {
            let ours =
                Side::ariel(storage, &format!("{}; {}", tables(), rules("define", RULES, 3)))?;
            let theirs = Side::sqlite(storage, &format!("{}; {triggers}", tables()))?;
            let [ours, theirs] = race([&ours, &theirs], [ROWS, ROWS / 5], DIGEST, |side, rows| {
                insert(side, rows, RULES, batching)
            })?;
            report(
                &format!("200 three-table join rules, {batching}, {storage}"),
                ours,
                "triggers",
                theirs,
            );
        }
    }
    Ok(())
}

pub fn large_table() -> Outcome {
    const WRITES: i64 = 100_000;
    for indexed in [true, false] {
        let setup = format!(
            "create table customer(code int, name text, risk int); create table sale(id integer primary key, customer int);
             create table log(rule int, emp int);
             insert into customer {} select i - 1, 'Someone', i % 10 from n; {}",
            numbers(MILLION),
            if indexed { "create index by_code on customer(code)" } else { "" }
        );
        let side = |policy| {
            let side = Side::ariel(Storage::Memory, &setup)?;
            side.database().set_alpha_policy(policy);
            side.batch("define rule r on append sale if sale.customer = customer.code then append log (customer.risk, sale.id)")?;
            Outcome::Ok(side)
        };
        let sides =
            [side(AlphaPolicy::Auto)?, side(AlphaPolicy::Stored)?, side(AlphaPolicy::Virtual)?];
        let write = |side: &Side, count| {
            side.in_transaction(|| {
                side.each(
                    "insert into sale(customer) values (?1)",
                    (0..count).map(|n| [scatter(n, MILLION)]),
                )
            })
        };
        let times = race(
            sides.each_ref(),
            [WRITES, WRITES, if indexed { WRITES } else { 3 }],
            DIGEST,
            write,
        )?;
        let megabytes = |index: usize| sides[index].database().work().stored_bytes / 1_000_000;
        let workload = format!(
            "join to 1,000,000 rows, {}: auto, {} MB",
            if indexed { "indexed" } else { "no index" },
            megabytes(0)
        );
        report(&workload, times[0], &format!("stored, {} MB", megabytes(1)), times[1]);
        report(&workload, times[0], &format!("virtual, {} MB", megabytes(2)), times[2]);
    }
    Ok(())
}
