//! All that the library says, on stderr: warnings, and the lines that `CIRCULANT_LOG` asks for.

use std::fmt::{self, Display};
use std::io::Write;

use tracing_subscriber::filter::Targets;
use tracing_subscriber::fmt::format::Writer;
use tracing_subscriber::fmt::time::FormatTime;
use tracing_subscriber::prelude::*;

/// Writes `text` at once, so that ranks do not interleave. A closed stderr is not our problem.
pub fn print(text: &str) {
    _ = std::io::stderr().write_all(text.as_bytes());
}

/// Tells the user about a wrong set-up. The caller sees to it that only one rank does.
pub fn warn(problem: impl Display) {
    print(&format!("circulant-mpi: warning: {problem}\n"));
}

/// Starts each line, in the place of a time stamp.
struct Rank(usize);

impl FormatTime for Rank {
    fn format_time(&self, line: &mut Writer<'_>) -> fmt::Result {
        write!(line, "circulant-mpi: rank {}:", self.0)
    }
}

/// Sends the events that pass `filter` to stderr. Only the first call counts.
pub fn start(filter: Targets, rank: usize) {
    let lines =
        tracing_subscriber::fmt::layer().with_writer(std::io::stderr).with_timer(Rank(rank));
    _ = tracing::subscriber::set_global_default(
        tracing_subscriber::registry().with(lines).with(filter),
    );
}
