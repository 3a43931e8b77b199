//! A deterministic simulation: the real engine, leases and rate limits, on one thread and simulated
//! time, over a `bus` and a `store` in memory. One seed decides the `scenario`, and the `model` judges
//! it by `docs/delivery.md`. `docs/testing.md` says how to run more seeds, or one again.

mod bus;
mod config;
mod conformance;
mod link;
mod model;
mod operator;
mod replica;
mod scenario;
mod sink;
mod store;
mod world;

use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering};

use parking_lot::Mutex;

use crate::scenario::{Run, simulate};
use crate::world::Tally;

/// About a minute of an unoptimized build on two cores.
const FIXED_SEEDS: Range<u64> = 0..1000;

/// How many failures are shown, and how much of the trace of each.
const FAILURES_SHOWN: usize = 3;
const LINES_SHOWN: usize = 60;

/// `SIMULATION_SEEDS` is one seed, or a range as `0..100000`.
fn seeds() -> Range<u64> {
    let Ok(text) = std::env::var("SIMULATION_SEEDS") else { return FIXED_SEEDS };
    let number = |text: &str| text.parse::<u64>().expect("SIMULATION_SEEDS is a number, or FROM..TO");
    text.split_once("..").map_or_else(|| number(&text)..number(&text) + 1, |(from, to)| number(from)..number(to))
}

fn words(line: &str) -> impl Iterator<Item = &str> {
    line.split(|c: char| !c.is_alphanumeric())
}

/// Runs a seed again for its trace, and keeps the lines that bear on its failure.
fn explain(seed: u64) -> String {
    let Run { failure, trace, .. } = simulate(seed, true);
    let failure = failure.unwrap_or_else(|| "it did not fail again, so it is not deterministic".into());
    let is_event = |word: &&str| word.strip_prefix('e').is_some_and(|number| number.parse::<u32>().is_ok());
    let events: Vec<_> = words(&failure).filter(is_event).collect();
    let bears = |line: &&String| line.contains('!') || words(line).any(|word| events.contains(&word));
    let lines: Vec<_> = match std::env::var_os("SIMULATION_TRACE") {
        Some(_) => trace.iter().collect(),
        None => trace.iter().rev().filter(bears).take(LINES_SHOWN).collect::<Vec<_>>().into_iter().rev().collect(),
    };
    format!("seed {seed}: {failure}\n{}", lines.iter().map(|line| format!("  {line}\n")).collect::<String>())
}

#[test]
fn the_delivery_rules_hold_for_every_seed() {
    let seeds = seeds();
    let (next, tally, failed) = (AtomicU64::new(seeds.start), Mutex::new(Tally::default()), Mutex::new(Vec::new()));
    std::thread::scope(|scope| {
        for _ in 0..std::thread::available_parallelism().map_or(1, usize::from) {
            scope.spawn(|| {
                while let Some(seed) = Some(next.fetch_add(1, Ordering::Relaxed)).filter(|seed| seeds.contains(seed)) {
                    let run = simulate(seed, false);
                    tally.lock().add(&run.tally);
                    if let Some(failure) = run.failure {
                        println!("seed {seed}: {failure}");
                        failed.lock().push(seed);
                    }
                }
            });
        }
    });
    let mut failed = failed.into_inner();
    failed.sort_unstable();
    println!("seeds {seeds:?}: {}", tally.lock());
    let shown: String = failed.iter().take(FAILURES_SHOWN).map(|seed| explain(*seed)).collect();
    assert!(failed.is_empty(), "{} seeds failed\n{shown}", failed.len());
}

#[test]
fn a_seed_decides_everything() {
    for seed in 0..12 {
        let (first, second) = (simulate(seed, true).trace, simulate(seed, true).trace);
        assert!(first.len() > 10);
        let difference = first.iter().zip(&second).find(|(first, second)| first != second);
        assert_eq!((difference, first.len()), (None, second.len()), "seed {seed}");
    }
}
