//! Each workload beside its peer, in one run. `cargo bench -- WORD` runs those with WORD in their name.

mod apps;
mod events;
mod harness;
mod intervals;
mod joins;
mod manners;
mod plain;
mod row_rules;
mod sums;
mod waltz;

type Workload = fn() -> harness::Outcome;

fn main() -> harness::Outcome {
    let workloads: [(&str, Workload); 18] = [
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
        ("large", joins::large_table),
        ("sums", sums::run),
        ("manners", manners::run),
        ("waltz", waltz::run),
        ("events", events::run),
        ("clips", intervals::beside_clips),
    ];
    let words: Vec<_> = std::env::args().skip(1).filter(|word| !word.starts_with('-')).collect();
    println!("| Workload | Ariel | Peer | Peer's | Peer ÷ Ariel |\n|---|--:|---|--:|--:|");
    for (name, workload) in workloads {
        if words.is_empty() || words.iter().any(|word| name.contains(word.as_str())) {
            workload()?;
        }
    }
    Ok(())
}
