//! Random programs, run by Ariel and by a slow, obvious evaluator, which must agree on verdicts,
//! firings and table contents under each α-memory policy in turn. With the `drivers` feature, every
//! other program goes through SQLite's C API.
//!
//! [`generate`] makes a [`program`] from a seed, the [`oracle`] predicts each step's [`outcome`],
//! and [`engine`] holds Ariel to that. A failure prints its seed and a script, cut down by
//! [`shrink`]. [`coverage`] makes sure that the programs did something.
//!
//! Each test runs `ARIEL_PROGRAMS` programs, with seeds that count up from `ARIEL_SEED`:
//!
//! ```text
//! ARIEL_SEED=1000 ARIEL_PROGRAMS=20000 cargo test --release --test model -- --nocapture
//! ```

mod coverage;
mod engine;
mod generate;
mod live;
mod oracle;
mod outcome;
mod program;
#[path = "../support/seeds.rs"]
mod seeds;
mod shrink;

use coverage::Coverage;
use engine::Setting;
use generate::Profile;
use program::Program;

const DEFAULT_PROGRAMS: u64 = 100;

/// A test goes on after a disagreement, until it has printed this many.
const MOST_REPORTS: usize = 4;

/// Runs one program, in the setting whose turn it is. The error is a report for people.
fn check_program(profile: Profile, seed: u64, coverage: &mut Coverage) -> Result<(), String> {
    check_in(generate::program(profile, seed), Setting::of(seed), seed, coverage)
}

fn check_in(
    mut program: Program,
    setting: Setting,
    seed: u64,
    coverage: &mut Coverage,
) -> Result<(), String> {
    let mut prediction = oracle::predict(&program);
    let mut result = engine::replay(&program, &prediction, setting);
    // Row rules hear of rows in the order in which SQLite writes them, and an index can change it.
    // So both sides start again with the indexes that Ariel made.
    if let Err(found) = &result
        && found.description.contains("differ")
        && !found.indexes.is_empty()
        && program.rules().any(|rule| rule.is_row_rule())
    {
        program.schema.indexes.clone_from(&found.indexes);
        prediction = oracle::predict(&program);
        result = engine::replay(&program, &prediction, setting);
    }
    let counted = result.map_err(|found| {
        format!(
            "ARIEL_SEED={seed} fails under {setting:?}:\n{}",
            shrink::report(program, found, setting)
        )
    })?;
    coverage.add(counted);
    coverage.add(prediction.coverage);
    Ok(())
}

fn check(profile: Profile) {
    let seeds = seeds::chosen(DEFAULT_PROGRAMS);
    let mut coverage = Coverage::default();
    let reports =
        seeds.clone().filter_map(|seed| check_program(profile, seed, &mut coverage).err());
    let failures =
        reports.take(MOST_REPORTS).inspect(|report| println!("{profile:?}, {report}\n")).count();
    assert_eq!(failures, 0, "Ariel and the oracle disagree");
    println!("{profile:?}, seeds {seeds:?}: {coverage:?}");
    // A short run of other seeds may miss a rare feature by chance.
    if seeds == (0..DEFAULT_PROGRAMS) || seeds.end - seeds.start >= 10 * DEFAULT_PROGRAMS {
        coverage.assert_enough_for(profile);
    }
}

#[test]
fn patterns_events_and_transitions() {
    check(Profile::Core);
}

#[test]
fn sets_maintained_tables_and_deferred_rules() {
    check(Profile::Sets);
}

#[test]
fn faults_schema_changes_and_other_writers() {
    check(Profile::Trust);
}

#[test]
fn time_with_late_and_changing_events() {
    check(Profile::Time);
}

#[test]
fn expiry_changes_no_firing() {
    check(Profile::Expiry);
}

#[test]
fn migrations_pragmas_collated_keys_virtual_tables_and_money() {
    check(Profile::Migration);
}

#[test]
fn row_rules_assertions_and_materialized_views() {
    check(Profile::Forms);
}

#[test]
fn connections_that_take_turns_beside_another_program() {
    check(Profile::Sharing);
}

/// Few of the programs above have such a view, no tracing, and groups that are kept in the file.
#[cfg(not(feature = "system"))]
#[test]
fn sums_whose_state_is_their_views_row() {
    use program::query::{Aggregate, Derived, Grouping};
    let is_sum = |rule: &program::rule::Rule| {
        let query = rule.variables.first().and_then(|variable| variable.derived());
        rule.maintained() == Some(program::schema::Table::Digest)
            && matches!(
                query,
                Some(Derived::Grouped(Grouping {
                    aggregate: Aggregate::Sum,
                    least_size: None,
                    ..
                }))
            )
    };
    let mut coverage = Coverage::default();
    let seeds = seeds::chosen(4 * DEFAULT_PROGRAMS);
    for seed in seeds.clone() {
        let program = Program { traced: false, ..generate::program(Profile::Sharing, seed) };
        if program.rules().any(|rule| is_sum(rule)) {
            let setting = Setting { policy: ariel::AlphaPolicy::Stored, ..Setting::of(seed) };
            check_in(program, setting, seed, &mut coverage)
                .unwrap_or_else(|report| panic!("{report}"));
        }
    }
    let reached = coverage.times(coverage::Feature::StateInView);
    assert!(
        reached > 0 || seeds.end - seeds.start < 4 * DEFAULT_PROGRAMS,
        "no state was left to a view"
    );
}

#[test]
fn rules_that_update_the_rows_of_each_others_events() {
    check(Profile::Lifecycle);
}

#[cfg(all(unix, feature = "drivers"))]
#[test]
fn memory_agrees_with_the_file_whatever_strikes_a_statement() {
    use Strike::{CommitHook, FullDisk, Interrupt, Progress, WalHook};
    use engine::faults::{Strike, Struck, check_faults};
    for strike in [Interrupt, Progress, CommitHook, WalHook, FullDisk] {
        let mut struck = Struck::default();
        for seed in seeds::chosen(DEFAULT_PROGRAMS / 10) {
            let profile = [Profile::Sets, Profile::Forms, Profile::Core][seed as usize % 3];
            if let Err(report) =
                check_faults(&generate::program(profile, seed), seed, strike, &mut struck)
            {
                panic!("ARIEL_SEED={seed} fails under {strike:?}:\n{report}");
            }
        }
        println!("{strike:?}: {struck:?}");
        match strike {
            WalHook => assert!(struck.done_anyway > 0),
            _ => assert!(struck.undone > 0 && struck.rolled_back > 0),
        }
    }
}

#[test]
fn a_copy_that_row_rules_keep_equals_its_table() {
    let seeds = seeds::chosen(DEFAULT_PROGRAMS);
    let mut comparisons = 0;
    let mut failures = 0;
    for seed in seeds.clone() {
        let profiles = [Profile::Forms, Profile::Forms, Profile::Sets, Profile::Migration];
        let profile = profiles[seed as usize % profiles.len()];
        match engine::check_copies(&generate::program(profile, seed), seed) {
            Ok(count) => comparisons += count as u64,
            Err(report) => {
                println!("ARIEL_SEED={seed} fails:\n{report}\n");
                failures += 1;
            }
        }
        assert!(failures < MOST_REPORTS, "copies differ from their tables");
    }
    assert_eq!(failures, 0, "a copy differs from its table");
    println!("seeds {seeds:?}: {comparisons} comparisons");
    assert!(comparisons >= seeds.end - seeds.start, "only {comparisons} comparisons were made");
}
