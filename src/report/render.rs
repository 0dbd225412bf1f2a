//! The report as a table and as JSON.

use serde_json::{Map, Value, json};

use super::{Counter, TICKS_PER_SECOND, Totals};
use crate::config::Collective;
use crate::mpi::BUILT_FOR;
use crate::select::Reason;

/// Raised only when a key changes its meaning or goes; new keys may appear at any time.
const FORMAT_VERSION: u32 = 1;

struct Row<'a> {
    name: String,
    counts: &'a [i64],
    largest_difference: f64,
}

impl Row<'_> {
    fn get(&self, counter: Counter) -> i64 {
        self.counts[counter as usize]
    }

    fn seconds(&self, counter: Counter) -> f64 {
        self.get(counter) as f64 / TICKS_PER_SECOND
    }

    fn circulant_calls(&self) -> i64 {
        self.get(Counter::FlatCalls) + self.get(Counter::HierarchicalCalls)
    }

    fn native_calls(&self) -> i64 {
        self.reasons().map(|(_, calls)| calls).sum()
    }

    fn reasons(&self) -> impl Iterator<Item = (Reason, i64)> {
        let calls = self.counts[Counter::FirstReason as usize..].iter().copied();
        Reason::ALL.into_iter().zip(calls).filter(|&(_, calls)| calls > 0)
    }

    fn seconds_saved(&self) -> f64 {
        self.seconds(Counter::ComparedNativeTicks) - self.seconds(Counter::ComparedCirculantTicks)
    }

    fn json(&self) -> Value {
        let reasons: Map<_, _> =
            self.reasons().map(|(reason, calls)| (reason.name().into(), calls.into())).collect();
        json!({
            "circulant_calls": self.circulant_calls(),
            "circulant_bytes": self.get(Counter::CirculantBytes),
            "circulant_seconds": self.seconds(Counter::CirculantTicks),
            "flat_calls": self.get(Counter::FlatCalls),
            "hierarchical_calls": self.get(Counter::HierarchicalCalls),
            "native_calls": self.native_calls(),
            "native_bytes": self.get(Counter::NativeBytes),
            "native_seconds": self.seconds(Counter::NativeTicks),
            "native_reasons": reasons,
            "compare": {
                "calls": self.get(Counter::ComparedCalls),
                "mismatches": self.get(Counter::Mismatches),
                "largest_difference": self.largest_difference,
                "circulant_seconds": self.seconds(Counter::ComparedCirculantTicks),
                "native_seconds": self.seconds(Counter::ComparedNativeTicks),
                "seconds_saved": self.seconds_saved(),
            },
        })
    }

    fn paths(&self) -> String {
        let path = |calls, bytes, ticks| {
            format!("{calls:>9} {:>10} {:>9.3}", amount(self.get(bytes)), self.seconds(ticks))
        };
        let ours = path(self.circulant_calls(), Counter::CirculantBytes, Counter::CirculantTicks);
        let native = path(self.native_calls(), Counter::NativeBytes, Counter::NativeTicks);
        let reasons: Vec<_> = self
            .reasons()
            .map(|(reason, calls)| format!("{calls} × {}", reason.meaning()))
            .collect();
        format!("{:<24} {ours} {native}  {}", self.name, reasons.join("; "))
    }

    fn comparison(&self) -> String {
        format!(
            "{:<24} {:>9} {:>10} {:>11.2e} {:>11.3} {:>9.3} {:>9.3}",
            self.name,
            self.get(Counter::ComparedCalls),
            self.get(Counter::Mismatches),
            self.largest_difference,
            self.seconds(Counter::ComparedCirculantTicks),
            self.seconds(Counter::ComparedNativeTicks),
            self.seconds_saved(),
        )
    }
}

fn rows(totals: &Totals) -> impl Iterator<Item = Row<'_>> {
    (Collective::ALL.into_iter().zip(&totals.counts).zip(totals.largest_difference)).map(
        |((collective, counts), largest_difference)| Row {
            name: collective.function(),
            counts,
            largest_difference,
        },
    )
}

fn amount(bytes: i64) -> String {
    match (bytes.max(1).ilog2() / 10).min(4) {
        0 => format!("{bytes} B"),
        power => {
            let unit = ["KiB", "MiB", "GiB", "TiB"][power as usize - 1];
            format!("{:.1} {unit}", bytes as f64 / (1u64 << (10 * power)) as f64)
        }
    }
}

pub fn json(totals: &Totals) -> String {
    let collectives: Map<_, _> = rows(totals).map(|row| (row.name.clone(), row.json())).collect();
    let report = json!({
        "version": FORMAT_VERSION,
        "library": env!("CARGO_PKG_VERSION"),
        "built_for": BUILT_FOR,
        "ranks": totals.ranks,
        "collectives": collectives,
    });
    format!("{report:#}\n")
}

pub fn table(totals: &Totals) -> String {
    let scope = totals.ranks.map_or("the calls of rank 0".into(), |ranks| format!("{ranks} ranks"));
    let columns = format!("{:>9} {:>10} {:>9}", "calls", "bytes", "seconds");
    let mut lines = vec![
        format!("circulant-mpi {} for {BUILT_FOR}, {scope}", env!("CARGO_PKG_VERSION")),
        format!("{:<24} {:-^30} {:-^30}", "", " circulant ", " native "),
        format!("{:<24} {columns} {columns}  why native", "collective"),
    ];
    lines.extend(
        rows(totals)
            .filter(|row| row.circulant_calls() + row.native_calls() > 0)
            .map(|row| row.paths()),
    );

    let compared: Vec<Row> =
        rows(totals).filter(|row| row.get(Counter::ComparedCalls) > 0).collect();
    if !compared.is_empty() {
        let mismatches: i64 = compared.iter().map(|row| row.get(Counter::Mismatches)).sum();
        let saved: f64 = compared.iter().map(Row::seconds_saved).sum();
        lines.push(format!(
            "\n{:<24}     calls mismatches  difference circulant s  native s   saved s",
            "run both ways"
        ));
        lines.extend(compared.iter().map(Row::comparison));
        lines.push(format!("{mismatches} mismatches; {saved:.3} s would be saved. The program got the native results."));
    }
    lines.iter().map(|line| line.trim_end().to_owned() + "\n").collect()
}
