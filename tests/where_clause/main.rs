//! A condition picks exactly the rows that the same `WHERE` clause picks in SQLite.
//!
//! Each case has two random tables, a few rules, and writes before and after the rules are
//! defined. It runs under every α-memory policy, with and without SQLite indexes. The test runs
//! `ARIEL_PROGRAMS` cases, with seeds that count up from `ARIEL_SEED`.

mod case;
mod condition;
mod probe;
#[path = "../support/seeds.rs"]
mod seeds;
mod tables;

use std::collections::BTreeMap;

use ariel::AlphaPolicy;
use case::{Case, PROBES_IN_A_CASE, Picks};
use probe::{Probe, Shape};

const DEFAULT_CASES: u64 = 40;

/// The test goes on after a difference, until it has printed this many.
const MOST_REPORTS: usize = 4;

/// What the cases have put to the test.
#[derive(Debug, Default)]
struct Tally {
    compared: usize,
    /// For each shape, how many of its conditions picked some row.
    picking: BTreeMap<Shape, usize>,
}

/// Runs one case in every setting. The error is a report for people.
fn check_case(seed: u64, tally: &mut Tally) -> Result<(), String> {
    let case = Case::random(seed);
    let [scanned, indexed] =
        [false, true].map(|indexed| case.ask_sqlite(indexed).expect("the setup runs"));
    // Where SQLite's own answer depends on its plan, there is nothing to hold Ariel to.
    let agreed = scanned
        .into_iter()
        .zip(indexed)
        .map(|(one, other)| other.filter(|picks| Some(picks) == one.as_ref()));
    let (probes, expected): (Vec<Probe>, Vec<Picks>) = case
        .probes
        .iter()
        .zip(agreed)
        .filter_map(|(probe, picks)| Some((probe.clone(), picks?)))
        .unzip();
    for policy in [AlphaPolicy::Auto, AlphaPolicy::Stored, AlphaPolicy::Virtual] {
        for indexed in [false, true] {
            let Some(whole) = case.difference(&probes, &expected, indexed, policy) else {
                continue;
            };
            let alone = |i| case.difference(&probes[i..=i], &expected[i..=i], indexed, policy);
            let script = (0..probes.len()).find_map(alone).unwrap_or(whole);
            return Err(format!("ARIEL_SEED={seed} fails under {policy:?}:\n{script}"));
        }
    }
    tally.compared += probes.len();
    for (probe, picks) in probes.iter().zip(&expected) {
        if picks.iter().any(|rows| !rows.is_empty()) {
            *tally.picking.entry(probe.shape).or_default() += 1;
        }
    }
    Ok(())
}

#[test]
fn conditions_pick_the_rows_that_sqlite_picks() {
    let (seeds, mut tally) = (seeds::chosen(DEFAULT_CASES), Tally::default());
    let reports = seeds.clone().filter_map(|seed| check_case(seed, &mut tally).err());
    let failures = reports.take(MOST_REPORTS).inspect(|report| println!("{report}\n")).count();
    assert_eq!(failures, 0, "Ariel and SQLite disagree");
    println!("seeds {seeds:?}: {tally:?}");
    if seeds.end - seeds.start >= DEFAULT_CASES {
        assert!(
            tally.compared * 10 > seeds.count() * PROBES_IN_A_CASE * 9,
            "too many were left out"
        );
        assert!(tally.picking.values().sum::<usize>() * 2 > tally.compared, "too few picked a row");
        assert!(tally.picking.into_keys().eq(Shape::ALL), "some shape never picked a row");
    }
}
