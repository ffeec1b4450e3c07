//! A short, seeded stand-in for the fuzzer in `tests/fuzz`.

use crate::exercise::{SCHEMA, exercise};
use crate::support::database;

const SEEDS: &str = include_str!("../fuzz/seeds.sql");

#[test]
fn the_seed_rules_are_valid() {
    let defines_r = |seed: &&str| {
        let words: Vec<_> = seed.split([' ', '(']).take(5).collect();
        matches!(words[0], "define" | "create") && words.contains(&"r")
    };
    for rule in SEEDS.lines().filter(defines_r) {
        let outcome = database(SCHEMA).execute_batch(rule);
        assert!(outcome.is_ok(), "{rule}: {outcome:?}");
    }
}

#[test]
fn mutated_statements_never_panic() {
    let pieces = |seed: &'static str| {
        ariel::highlight(seed).into_iter().map(|(range, _)| &seed[range]).collect::<Vec<_>>()
    };
    let (seeds, all): (Vec<_>, _) = (SEEDS.lines().map(pieces).collect(), pieces(SEEDS));
    let mut random = fastrand::Rng::with_seed(3);
    for _ in 0..800 {
        let mut tokens = seeds[random.usize(..seeds.len())].clone();
        for _ in 0..random.usize(1..3) {
            let at = random.usize(..tokens.len());
            let replaced = at..tokens.len().min(at + random.usize(..2));
            tokens.splice(replaced, (0..random.usize(..2)).map(|_| all[random.usize(..all.len())]));
        }
        exercise(&tokens.join(" "));
    }
}
