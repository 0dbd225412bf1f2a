//! Counts what ran where, and tells the user at the end of the job.

mod render;

use std::path::PathBuf;
use std::sync::atomic::{AtomicI64, AtomicU64, Ordering::Relaxed};

use crate::config::{Algorithm, Collective, Key, Settings};
use crate::log;
use crate::mpi::{Comm, Result};
use crate::select::Reason;

/// The counters of one collective. One for each [`Reason`] follows.
#[derive(Clone, Copy)]
enum Counter {
    FlatCalls,
    HierarchicalCalls,
    CirculantBytes,
    CirculantTicks,
    NativeBytes,
    NativeTicks,
    ComparedCalls,
    ComparedCirculantTicks,
    ComparedNativeTicks,
    Mismatches,
    FirstReason,
}

const COUNTERS: usize = Counter::FirstReason as usize + Reason::ALL.len();
const COLLECTIVES: usize = Collective::ALL.len();

/// Fine enough for one rank's share of a short call, and good for years of them.
const TICKS_PER_SECOND: f64 = 1e11;

static COUNTS: [[AtomicI64; COUNTERS]; COLLECTIVES] =
    [const { [const { AtomicI64::new(0) }; COUNTERS] }; COLLECTIVES];

/// The bits of numbers that are not negative, which are in the same order as the numbers.
static LARGEST_DIFFERENCE: [AtomicU64; COLLECTIVES] = [const { AtomicU64::new(0) }; COLLECTIVES];

/// The outcome of running a call both ways, over all its ranks.
#[derive(Clone, Copy)]
pub struct Comparison {
    pub mismatch: bool,
    /// The largest difference between floating-point results.
    pub difference: f64,
    pub circulant_seconds: f64,
    pub native_seconds: f64,
}

/// One rank's entry for one call. Summed over the ranks, a call and its bytes count once, and its
/// time is the ranks' mean.
pub struct Entry {
    pub collective: Collective,
    pub bytes: usize,
    /// Whether this rank counts the call.
    pub is_first: bool,
    /// The ranks that add their times.
    pub ranks: usize,
}

impl Entry {
    fn count(&self, counter: usize, amount: usize) {
        if self.is_first {
            COUNTS[self.collective as usize][counter]
                .fetch_add(amount.try_into().unwrap_or(0), Relaxed);
        }
    }

    fn time(&self, counter: Counter, seconds: f64) {
        #[expect(clippy::cast_possible_truncation, reason = "a part of a tick does not matter")]
        let ticks = (seconds * TICKS_PER_SECOND / self.ranks as f64) as i64;
        COUNTS[self.collective as usize][counter as usize].fetch_add(ticks, Relaxed);
    }

    pub fn circulant(&self, algorithm: Algorithm, seconds: f64) {
        let calls = if algorithm == Algorithm::Flat {
            Counter::FlatCalls
        } else {
            Counter::HierarchicalCalls
        };
        self.count(calls as usize, 1);
        self.count(Counter::CirculantBytes as usize, self.bytes);
        self.time(Counter::CirculantTicks, seconds);
    }

    pub fn native(&self, reason: Reason, seconds: f64) {
        self.count(Counter::FirstReason as usize + reason as usize, 1);
        self.count(Counter::NativeBytes as usize, self.bytes);
        self.time(Counter::NativeTicks, seconds);
    }

    pub fn compared(&self, comparison: &Comparison) {
        self.count(Counter::ComparedCalls as usize, 1);
        self.count(Counter::Mismatches as usize, comparison.mismatch.into());
        self.time(Counter::ComparedCirculantTicks, comparison.circulant_seconds);
        self.time(Counter::ComparedNativeTicks, comparison.native_seconds);
        LARGEST_DIFFERENCE[self.collective as usize]
            .fetch_max(comparison.difference.to_bits(), Relaxed);
    }
}

/// Everything that was counted.
pub struct Totals {
    counts: [[i64; COUNTERS]; COLLECTIVES],
    largest_difference: [f64; COLLECTIVES],
    /// The ranks of the job, or `None` if these are the counts of one process.
    ranks: Option<usize>,
}

impl Totals {
    pub fn of_this_process() -> Self {
        Self {
            counts: COUNTS.each_ref().map(|row| row.each_ref().map(|count| count.load(Relaxed))),
            largest_difference: LARGEST_DIFFERENCE
                .each_ref()
                .map(|bits| f64::from_bits(bits.load(Relaxed))),
            ranks: None,
        }
    }

    /// Collective.
    pub fn of_job(world: Comm) -> Result<Self> {
        let mut totals = Self::of_this_process();
        world.sum(totals.counts.as_flattened_mut())?;
        totals.largest_difference = world.max(totals.largest_difference)?;
        totals.ranks = Some(world.size()?);
        Ok(totals)
    }
}

/// Where the report goes.
#[derive(Clone)]
pub enum Destination {
    Stderr,
    Json(PathBuf),
}

impl Destination {
    /// Where `settings` want it, if anywhere. A later change of directory does not move the file.
    pub fn of(settings: &Settings) -> Option<Self> {
        match settings.text(Key::Report) {
            Some(path) => {
                Some(Self::Json(std::path::absolute(path).unwrap_or_else(|_| path.into())))
            }
            None => (settings.is_on(Key::Report) || settings.is_on(Key::Compare))
                .then_some(Self::Stderr),
        }
    }

    pub fn write(&self, totals: &Totals) {
        match self {
            Self::Stderr => log::print(&render::table(totals)),
            Self::Json(path) => {
                if let Err(error) = std::fs::write(path, render::json(totals)) {
                    log::warn(format_args!(
                        "CIRCULANT_REPORT: cannot write {}: {error}",
                        path.display()
                    ));
                }
            }
        }
    }
}
