//! Microseconds a processor for its receive and send schedules, beside the naive way and the paper.

use std::hint::black_box;
use std::time::Instant;

use circulant_mpi::schedule::{Schedule, Skips, Table};

/// The paper's microseconds for the range of p that holds 2¹⁰ to 2²¹, on its Xeon E3-1225.
const PAPER: [f64; 12] =
    [0.334, 0.334, 0.334, 0.334, 0.370, 0.370, 0.454, 0.534, 0.548, 0.566, 0.516, 0.608];

/// The mean time a processor of `work` on whole graphs, as the paper measures it: the best of `runs`.
fn microseconds(runs: usize, graphs: &[Skips], work: impl Fn(&Skips)) -> f64 {
    let run = |_| {
        let start = Instant::now();
        graphs.iter().for_each(&work);
        start.elapsed()
    };
    let best = (0..runs).map(run).min().unwrap_or_default();
    best.as_secs_f64() * 1e6 / graphs.iter().map(Skips::p).sum::<usize>() as f64
}

fn main() {
    println!(
        "{:>6} {:>10} {:>10} {:>8} {:>10}",
        "p", "O(log p)", "O(log² p)", "paper", "ours/paper"
    );
    for (bits, paper) in (10..).zip(PAPER) {
        // Sizes on both sides of the power of two; those just above it have the most violations.
        let reach = (1 << 19 >> bits).clamp(2, 256);
        let graphs: Vec<Skips> =
            ((1 << bits) - reach..(1 << bits) + reach).filter_map(Skips::new).collect();
        let ours = microseconds(3, &graphs, |skips| {
            (0..skips.p()).for_each(|r| _ = black_box(Schedule::new(skips, r)));
        });
        // The naive send schedule computes the receive schedules of q neighbours, beside its own.
        // A table is p receive schedules, so q + 1 tables are that work for every processor.
        let naive = microseconds(1, &graphs[reach..=reach], |skips| {
            (0..=skips.q()).for_each(|_| _ = black_box(Table::new(black_box(skips))));
        });
        let p = format!("2^{bits}");
        println!("{p:>6} {ours:>10.3} {naive:>10.3} {paper:>8.3} {:>10.2}", ours / paper);
    }
}
