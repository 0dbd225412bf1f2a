//! Measurements as a table in the manner of the OSU benchmarks, and as JSON.

use circulant_mpi::internal::{BUILT_FOR, Choice, Reason, Shape};
use serde_json::{Value, json};

use crate::workload::Case;

/// One case at one size. Times are medians, each of the slowest rank.
pub struct Measurement {
    pub case: Case,
    /// As asked for.
    pub size: usize,
    /// As it came out, in whole elements for each rank.
    pub bytes: usize,
    pub shape: Shape,
    pub path: Result<Choice, Reason>,
    pub seconds: f64,
    pub native_seconds: f64,
    /// The first call through the library, which may have had to set up.
    pub first_seconds: f64,
    pub wire_seconds: Option<f64>,
    pub is_right: bool,
    pub native_is_right: bool,
}

impl Measurement {
    pub fn speedup(&self) -> f64 {
        if self.seconds > 0.0 { self.native_seconds / self.seconds } else { 1.0 }
    }

    fn json(&self) -> Value {
        json!({
            "collective": self.case.collective.function(),
            "counts": self.case.counts.map(|counts| counts.name()),
            "size": self.size,
            "bytes": self.bytes,
            "algorithm": self.path.map_or("native", |choice| choice.algorithm.name()),
            "native_reason": self.path.err().map(Reason::name),
            "block_size": self.path.ok().map(|choice| choice.block_size),
            "window": self.path.ok().map(|choice| choice.window),
            "circulant_seconds": self.seconds,
            "native_seconds": self.native_seconds,
            "first_call_seconds": self.first_seconds,
            "wire_seconds": self.wire_seconds,
            "speedup": self.speedup(),
            "correct": self.is_right,
            "native_correct": self.native_is_right,
        })
    }
}

pub fn title(shape: &Shape, label: Option<&str>) -> String {
    let (Shape { ranks, nodes, .. }, label) =
        (shape, label.map(|label| format!(", {label}")).unwrap_or_default());
    format!(
        "{BUILT_FOR}, {ranks} ranks on {nodes} node{}{label}",
        if *nodes == 1 { "" } else { "s" }
    )
}

/// The table's line for `row`, under the headings that are new since `previous`.
pub fn lines(row: &Measurement, previous: Option<&Measurement>, label: Option<&str>) -> String {
    let mut text = String::new();
    if previous.is_none() {
        text += &format!(
            "# circulant bench {}: {}\n",
            env!("CARGO_PKG_VERSION"),
            title(&row.shape, label)
        );
        text += "# Datatype: MPI_INT. Size is the whole vector; latency is the slowest rank's.\n";
    }
    if previous.is_none_or(|previous| previous.case != row.case) {
        let wire = if row.wire_seconds.is_some() { "  Native/wire  Ours/wire" } else { "" };
        text += &format!(
            "\n# {}\n# Size         Native(us)  Circulant(us)  Speed-up{wire}  Check  Path\n",
            row.case
        );
    }
    let (native, ours) = (row.native_seconds, row.seconds);
    text += &format!(
        "{:<10} {:>14.3} {:>14.3} {:>9.2}",
        row.size,
        native * 1e6,
        ours * 1e6,
        row.speedup()
    );
    if let Some(wire) = row.wire_seconds {
        text += &format!(" {:>12.2} {:>10.2}", native / wire, ours / wire);
    }
    let path = match row.path {
        Ok(choice) => format!("{}, blocks of {} B", choice.algorithm.name(), choice.block_size),
        Err(reason) => format!("native: {}", reason.meaning()),
    };
    let remark = if row.native_is_right { "" } else { " (the native result is wrong)" };
    text + &format!("  {:<5}  {path}{remark}", if row.is_right { "Pass" } else { "FAIL" })
}

pub fn footer(all: &[Measurement], cache_bytes: usize) -> String {
    let wrong = all.iter().filter(|row| !row.is_right).count();
    let mut text = format!("\n# {wrong} of {} results wrong.", all.len());
    if let Some(first) = all.iter().find(|row| row.path.is_ok()) {
        let extra = (first.first_seconds - first.seconds).max(0.0) * 1e6;
        text += &format!(
            " Our first call took {extra:.0} us longer than later ones; the cache holds {cache_bytes} bytes a rank."
        );
    }
    text
}

pub fn json(all: &[Measurement], label: Option<&str>, cache_bytes: usize) -> Value {
    let shape = all[0].shape;
    json!({
        "version": 1,
        "library": env!("CARGO_PKG_VERSION"),
        "built_for": BUILT_FOR,
        "label": label,
        "ranks": shape.ranks,
        "nodes": shape.nodes,
        "ranks_per_node": shape.ranks_per_node,
        "cache_bytes": cache_bytes,
        "results": all.iter().map(Measurement::json).collect::<Vec<_>>(),
    })
}
