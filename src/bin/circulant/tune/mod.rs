//! `circulant tune`: searches for better settings on this allocation, within a time budget.

mod file;
mod search;

use std::io::Write;
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Context, Result, ensure};
use circulant_mpi::internal::{Key, format_size, now};

use crate::job::Job;
use crate::workload::{Selection, Workload};
use file::Finding;

#[derive(clap::Args)]
pub struct Arguments {
    /// The tuning file to write, for CIRCULANT_TUNING_FILE
    #[arg(long, short, value_name = "FILE")]
    output: PathBuf,
    /// The seconds to spend. What does not fit keeps the defaults
    #[arg(long, short, value_name = "SECONDS", default_value_t = 120,
          value_parser = clap::value_parser!(u32).range(1..))]
    budget: u32,
    #[command(flatten)]
    selection: Selection,
    /// Print the measurements as JSON in place of a summary
    #[arg(long)]
    json: bool,
}

pub fn run(arguments: &Arguments) -> Result<ExitCode> {
    // The rules are to improve on the defaults, not on whatever is set at the moment.
    for (name, _) in std::env::vars_os() {
        let is_kept = [Key::HostBuffers, Key::NodeMap, Key::Log]
            .iter()
            .any(|key| name == *key.spec().variable(None));
        if name.as_encoded_bytes().starts_with(b"CIRCULANT_") && !is_kept {
            // SAFETY: there is only the main thread.
            unsafe { std::env::remove_var(name) };
        }
    }
    let cannot_write = || format!("cannot write {}", arguments.output.display());
    let (rank, findings) = Job::run(|job| {
        // Find that out before the budget is spent, and without harming a file that is there.
        if job.rank == 0 {
            std::fs::File::options()
                .append(true)
                .create(true)
                .open(&arguments.output)
                .with_context(cannot_write)?;
        }
        Ok((job.rank, explore(job, arguments)?))
    })?;
    if rank == 0 {
        ensure!(!findings.is_empty(), "the budget was too small to measure anything");
        let cells = arguments.selection.cases().len() * arguments.selection.sizes.0.len();
        std::fs::write(&arguments.output, file::rules(&findings, &arguments.selection.sizes.0))
            .with_context(cannot_write)?;
        let summary = match arguments.json {
            true => format!("{:#}", file::json(&findings)),
            false => file::summary(&findings, cells, &arguments.output),
        };
        writeln!(std::io::stdout(), "{summary}")?;
    }
    Ok(ExitCode::SUCCESS)
}

/// Goes through the sizes upwards. Each gets time by the square root of its size, and what the small
/// ones leave goes to the large.
fn explore(job: &Job, arguments: &Arguments) -> Result<Vec<Finding>> {
    let (cases, sizes, start) = (arguments.selection.cases(), &arguments.selection.sizes.0, now());
    let weight = |size: usize| (size as f64).sqrt();
    let mut weight_left: f64 = sizes.iter().map(|&size| weight(size) * cases.len() as f64).sum();
    let mut seconds_a_byte = vec![0.0; cases.len()];
    let progress = job.progress(cases.len() * sizes.len());
    let mut findings = Vec::new();
    for &size in sizes {
        for (&case, seconds_a_byte) in cases.iter().zip(&mut seconds_a_byte) {
            progress.set_message(format!("{case}, {}", format_size(size)));
            let allowance =
                (f64::from(arguments.budget) - job.since(start)?) * weight(size) / weight_left;
            weight_left -= weight(size);
            if allowance > search::FEWEST_CALLS * *seconds_a_byte * size as f64 {
                let finding =
                    search::search(job, &mut Workload::new(job, case, size)?, size, allowance)?;
                *seconds_a_byte = finding.default_seconds / size as f64;
                findings.push(finding);
            }
            progress.inc(1);
        }
    }
    progress.finish_and_clear();
    Ok(findings)
}
