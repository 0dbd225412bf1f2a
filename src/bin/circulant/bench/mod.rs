//! `circulant bench`: times the library and the MPI's own collectives in turn, in one job.

mod plot;
mod results;

use std::io::Write;
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Context, Result};
use circulant_mpi::internal::{Collective, Shape, cache_bytes, format_size, now};

use crate::job::{Job, median};
use crate::options::Options;
use crate::workload::{Case, Selection, Way, Workload};
use results::Measurement;

#[derive(clap::Args)]
pub struct Arguments {
    #[command(flatten)]
    selection: Selection,
    /// Timed calls of each kind after the checked one; with 0 that one is timed [default: what fits
    /// in half a second, 3 to 201]
    #[arg(long, short, value_name = "N")]
    iterations: Option<u32>,
    /// The rate of a node's link in Mbit/s, to show times as multiples of wire time
    #[arg(long, value_name = "MBIT", value_parser = clap::value_parser!(u32).range(1..))]
    link_rate: Option<u32>,
    /// Draw the speed-up over size
    #[arg(long, value_name = "FILE.svg")]
    plot: Option<PathBuf>,
    /// Words about the set-up, for the heading and the plot
    #[arg(long, value_name = "TEXT")]
    label: Option<String>,
    /// Print JSON in place of the table
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    options: Options,
}

pub fn run(arguments: &Arguments) -> Result<ExitCode> {
    arguments.options.export();
    let (rank, measurements, cache) =
        Job::run(|job| Ok((job.rank, measure_all(job, arguments)?, cache_bytes(job.world))))?;
    if rank == 0 {
        let (mut out, label) = (std::io::stdout(), arguments.label.as_deref());
        match arguments.json {
            true => writeln!(out, "{:#}", results::json(&measurements, label, cache))?,
            false => writeln!(out, "{}", results::footer(&measurements, cache))?,
        }
        if let Some(path) = &arguments.plot {
            let drawing =
                plot::draw(&measurements, &results::title(&measurements[0].shape, label))?;
            std::fs::write(path, drawing)
                .with_context(|| format!("cannot write {}", path.display()))?;
        }
    }
    let failed = rank == 0 && measurements.iter().any(|measurement| !measurement.is_right);
    Ok(if failed { ExitCode::FAILURE } else { ExitCode::SUCCESS })
}

fn measure_all(job: &Job, arguments: &Arguments) -> Result<Vec<Measurement>> {
    let (cases, sizes) = (arguments.selection.cases(), &arguments.selection.sizes.0);
    let progress = job.progress(cases.len() * sizes.len());
    let mut all: Vec<Measurement> = Vec::new();
    for (case, size) in cases.iter().flat_map(|&case| sizes.iter().map(move |&size| (case, size))) {
        progress.set_message(format!("{case}, {}", format_size(size)));
        let measurement = measure(job, case, size, arguments)?;
        if job.rank == 0 && !arguments.json {
            let lines = results::lines(&measurement, all.last(), arguments.label.as_deref());
            progress.suspend(|| writeln!(std::io::stdout(), "{lines}"))?;
        }
        all.push(measurement);
        progress.inc(1);
    }
    progress.finish_and_clear();
    Ok(all)
}

fn measure(job: &Job, case: Case, size: usize, arguments: &Arguments) -> Result<Measurement> {
    let mut workload = Workload::new(job, case, size)?;
    let (first_native_seconds, native_is_right) = workload.checked(Way::Native)?;
    let (decision, set_up_seconds) = job.time(|| workload.decision(None))?;
    let (path, _, shape) = decision?;
    let (first_seconds, is_right) = workload.checked(Way::Preloaded)?;
    let (native_seconds, seconds) = match arguments.iterations {
        Some(0) => (first_native_seconds, first_seconds),
        iterations => time_in_turn(job, &mut workload, iterations, path.is_err())?,
    };
    Ok(Measurement {
        case,
        size,
        bytes: workload.bytes(),
        shape,
        path,
        seconds,
        native_seconds,
        first_seconds: set_up_seconds + first_seconds,
        wire_seconds: arguments
            .link_rate
            .map(|rate| wire_seconds(case, workload.bytes(), &shape, rate)),
        // The MPI's own fault, passed on, is not ours.
        is_right: is_right || (path.is_err() && !native_is_right),
        native_is_right,
    })
}

/// The median seconds of a native call, and of one through the library.
fn time_in_turn(
    job: &Job,
    workload: &mut Workload,
    iterations: Option<u32>,
    goes_native: bool,
) -> Result<(f64, f64)> {
    // Where both ways end in the MPI they differ by nanoseconds, which shows only in a run of calls.
    #[expect(clippy::cast_possible_truncation, clippy::cast_sign_loss, reason = "clamped")]
    let calls = match goes_native && iterations.is_none() {
        true => (1e-4 / workload.time(Way::Native, 2)?).clamp(1.0, 1000.0) as u32,
        false => 1,
    };
    let (mut ours, mut native, start) = (Vec::new(), Vec::new(), now());
    for iteration in 1..=iterations.unwrap_or(201) {
        // Each goes first every other time, so that neither always finds the other's warm caches.
        let mut turns = [(Way::Native, &mut native), (Way::Preloaded, &mut ours)];
        turns.rotate_left(iteration as usize % 2);
        for (way, samples) in turns {
            samples.push(workload.time(way, calls)?);
        }
        if iterations.is_none() && iteration >= 3 && job.since(start)? > 0.5 {
            break;
        }
    }
    Ok((median(&mut native), median(&mut ours)))
}

/// The time that one link needs for the whole vector, or for 2(p − 1)/p of it in an Allreduce.
fn wire_seconds(case: Case, bytes: usize, shape: &Shape, megabits: u32) -> f64 {
    let p = shape.ranks.max(2) as f64;
    let passes = if case.collective == Collective::Allreduce { 2.0 * (p - 1.0) / p } else { 1.0 };
    passes * bytes as f64 * 8.0 / (f64::from(megabits) * 1e6)
}
