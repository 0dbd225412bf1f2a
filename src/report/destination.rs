//! Where the report goes, and what it must not overwrite.

use std::path::{Path, PathBuf};
use std::time::SystemTime;

use serde_json::Value;

use super::{Summary, json, table};
use crate::config::{JobOptions, Report};
use crate::{files, log};

/// Where the report goes.
pub enum Destination {
    Stderr,
    Json {
        path: PathBuf,
        /// Of this job.
        start: SystemTime,
    },
}

/// `name` with `%j` as the batch system's job, `%p` as this process, and `%%` as `%`.
fn expand(name: &str) -> String {
    let process = std::process::id().to_string();
    let variables = ["SLURM_JOB_ID", "PBS_JOBID", "LSB_JOBID", "FLUX_JOB_ID", "JOB_ID"];
    let job = variables
        .iter()
        .find_map(|name| std::env::var(name).ok())
        .unwrap_or_else(|| process.clone());
    let parts = name.split("%%").map(|part| part.replace("%p", &process).replace("%j", &job));
    parts.collect::<Vec<_>>().join("%")
}

/// Why the file at `path` must stay, for a job of `ranks` that began at `start`.
fn claim(path: &Path, ranks: Option<usize>, start: SystemTime) -> Option<&'static str> {
    let about = path.metadata().ok().filter(|about| about.is_file() && about.len() > 0)?;
    let old: Value = serde_json::from_slice(&std::fs::read(path).ok()?).ok()?;
    if old.get("collectives").is_none() {
        Some("is no report")
    } else if old["ranks"] == 1 {
        None
    } else if ranks == Some(1) {
        Some("is the report of a larger job")
    } else {
        about
            .modified()
            .is_ok_and(|time| time > start)
            .then_some("was written by another job meanwhile")
    }
}

impl Destination {
    /// Where `options` want it, if anywhere.
    pub fn of(options: &JobOptions) -> Option<Self> {
        match &options.report {
            Report::Json(name) => Some(Self::Json {
                path: files::anchored(expand(name).as_ref()),
                start: SystemTime::now(),
            }),
            report => (*report == Report::Table || options.compare).then_some(Self::Stderr),
        }
    }

    pub fn write(&self, summary: &Summary) {
        let Self::Json { path, start } = self else { return log::print(&table::render(summary)) };
        let mut target = path.clone();
        if let Some(claim) = claim(path, summary.totals.ranks, *start) {
            target.set_extension(format!("{}.json", std::process::id()));
            log::warn(format_args!(
                "CIRCULANT_REPORT: {} {claim}, so this job's is {}",
                path.display(),
                target.display()
            ));
        }
        // A directory may let us write a file in it, but make none.
        let text = json::render(summary);
        if let Err(error) =
            files::replace(&target, &text).or_else(|_| std::fs::write(&target, text))
        {
            log::warn(format_args!("CIRCULANT_REPORT: cannot write {}: {error}", target.display()));
        }
    }
}
