//! Each workload beside its peer, in one run. `cargo bench -- WORD` runs those with WORD in their name.

mod apps;
mod events;
mod growth;
mod harness;
mod intervals;
mod joins;
mod live;
mod manners;
mod plain;
mod row_rules;
mod subscriptions;
mod sums;
mod waltz;

use std::env;
use std::process::Command;

type Workload = fn() -> harness::Outcome;

/// Tells a child process which workload is its own.
const WORKLOAD: &str = "ARIEL_WORKLOAD";

fn main() -> harness::Outcome {
    let workloads: [(&str, Workload); 25] = [
        ("audit", apps::audit),
        ("shop", apps::shop),
        ("balance", apps::balance),
        ("huge", intervals::one_huge_statement),
        ("plain", plain::run),
        ("intervals", intervals::beside_triggers),
        ("floor", apps::floors),
        ("floor", intervals::floor),
        ("many", intervals::many_rules),
        ("row_rules", row_rules::run),
        ("paper", joins::paper),
        ("three", joins::three_tables),
        ("joined", joins::joined_table),
        ("large", joins::large_table),
        ("sums", sums::run),
        ("backlog", subscriptions::run),
        ("live", live::beside_running_again),
        ("live", live::growth),
        ("live", live::waiting),
        ("growth", growth::in_a_pool),
        ("defining", growth::defining),
        ("manners", manners::run),
        ("waltz", waltz::run),
        ("events", events::run),
        ("clips", intervals::beside_clips),
    ];
    if let Ok(index) = env::var(WORKLOAD) {
        let (_, workload) = workloads.get(index.parse::<usize>()?).ok_or("no such workload")?;
        return workload();
    }
    let words: Vec<_> = env::args().skip(1).filter(|word| !word.starts_with('-')).collect();
    println!("| Workload | Ariel | Peer | Peer's | Peer ÷ Ariel |\n|---|--:|---|--:|--:|");
    for (index, (name, _)) in workloads.iter().enumerate() {
        if words.is_empty() || words.iter().any(|word| name.contains(word.as_str())) {
            // In a process that has run other workloads, many triggers can be ten times as slow.
            let mut child = Command::new(env::current_exe()?);
            if !child.env(WORKLOAD, index.to_string()).status()?.success() {
                return Err(format!("{name} failed").into());
            }
        }
    }
    Ok(())
}
