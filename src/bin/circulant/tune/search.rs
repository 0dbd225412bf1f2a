//! The search for one case at one size: a climb from the defaults, one setting at a time.

use anyhow::{Result, ensure};
use circulant_mpi::internal::{Algorithm, Cut, Shape, Tuning, format_size, now};

use super::file::{Candidate, Finding};
use crate::job::{Job, median};
use crate::workload::{Way, Workload};

/// A warm-up, the default, and two candidates with a confirmation.
pub const FEWEST_CALLS: f64 = 8.0;

/// A rule must beat the default by this factor in a second measurement, or it may be noise.
const MARGIN: f64 = 1.02;

/// The part of a search's time that is kept for that second measurement.
const CONFIRMATION: f64 = 0.3;

struct Search<'a, 'w> {
    job: &'a Job,
    workload: &'a mut Workload<'w>,
    defaults: Tuning,
    start: f64,
    allowance: f64,
    tried: Vec<Candidate>,
    best: (Candidate, f64),
}

impl Search<'_, '_> {
    fn way(&self, candidate: Candidate) -> Way {
        match candidate {
            Candidate::Native => Way::Native,
            Candidate::Ours { algorithm, block_size, window } => Way::As(Tuning {
                algorithm,
                min_size: 0,
                cut: Cut::Size(block_size),
                window,
                ..self.defaults
            }),
        }
    }

    /// The median of as many calls as a small part of the allowance pays for.
    fn time(&mut self, way: Way) -> Result<f64> {
        let mut samples = vec![self.workload.time(way, 1)?];
        while samples.len() < 15 && samples[0] * (samples.len() + 1) as f64 <= self.allowance / 40.0
        {
            samples.push(self.workload.time(way, 1)?);
        }
        Ok(median(&mut samples))
    }

    /// Measures `candidate` if it is new and there is time. Returns whether it is the best so far.
    fn improves(&mut self, candidate: Candidate) -> Result<bool> {
        let has_time =
            self.job.since(self.start)? + 2.0 * self.best.1 < self.allowance * (1.0 - CONFIRMATION);
        if !has_time || self.tried.contains(&candidate) {
            return Ok(false);
        }
        self.tried.push(candidate);
        let seconds = self.time(self.way(candidate))?;
        let improves = seconds < self.best.1;
        if improves {
            self.best = (candidate, seconds);
        }
        Ok(improves)
    }

    /// Tries the other algorithms, then doubles or halves block size and window while that pays.
    fn climb(&mut self, shape: &Shape) -> Result<()> {
        let has_levels = shape.nodes > 1 && shape.ranks_per_node > 1;
        for algorithm in
            [Algorithm::Hierarchical, Algorithm::Flat].into_iter().skip(usize::from(!has_levels))
        {
            let (path, ..) =
                self.workload.decision(Some(Tuning { algorithm, min_size: 0, ..self.defaults }))?;
            self.improves(Candidate::of(path))?;
        }
        let is_sized = |bytes: usize, all: usize| (1 << 10..=2 * all).contains(&bytes);
        loop {
            let before = self.best.0;
            for (size_by, window_by) in
                [((1, 2), (1, 1)), ((2, 1), (1, 1)), ((1, 1), (1, 2)), ((1, 1), (2, 1))]
            {
                while let Candidate::Ours { algorithm, block_size, window } = self.best.0 {
                    let (block_size, window) =
                        (block_size * size_by.0 / size_by.1, window * window_by.0 / window_by.1);
                    let is_sane =
                        is_sized(block_size, self.workload.bytes()) && (1..=64).contains(&window);
                    if !is_sane
                        || !self.improves(Candidate::Ours { algorithm, block_size, window })?
                    {
                        break;
                    }
                }
            }
            if self.best.0 == before {
                break;
            }
        }
        // Last, because it can take many times as long as ours.
        self.improves(Candidate::Native).map(drop)
    }

    /// Times the default and `best` in turn, for what is left of the allowance.
    fn confirm(&mut self, best: Way) -> Result<(f64, f64)> {
        let (mut default, mut tuned) = (Vec::new(), Vec::new());
        while tuned.len() < 2
            || (tuned.len() < 25
                && self.job.since(self.start)? + default[0] + tuned[0] < self.allowance)
        {
            default.push(self.workload.time(Way::Preloaded, 1)?);
            tuned.push(self.workload.time(best, 1)?);
        }
        Ok((median(&mut default), median(&mut tuned)))
    }
}

/// Spends about `allowance` seconds. Collective, and all ranks find the same.
pub fn search(job: &Job, workload: &mut Workload, size: usize, allowance: f64) -> Result<Finding> {
    let (start, case, counts) = (now(), workload.case, workload.pattern());
    let (path, defaults, shape) = workload.decision(None)?;
    let default = Candidate::of(path);
    workload.checked(Way::Preloaded)?;
    let mut search = Search {
        job,
        workload,
        defaults,
        start,
        allowance,
        tried: vec![default],
        best: (default, 0.0),
    };
    search.best.1 = search.time(Way::Preloaded)?;
    let default_seconds = search.best.1;
    search.climb(&shape)?;

    let mut finding = Finding { case, counts, size, shape, default_seconds, better: None };
    let best = search.best.0;
    if best != default {
        let way = search.way(best);
        ensure!(
            search.workload.checked(way)?.1,
            "{case} of {} gave a wrong result",
            format_size(size)
        );
        let (default_seconds, seconds) = search.confirm(way)?;
        finding.default_seconds = default_seconds;
        finding.better = (seconds * MARGIN < default_seconds).then_some((best, seconds));
    }
    Ok(finding)
}
