//! What a search found, as a tuning file, a summary and JSON.

use std::path::Path;

use circulant_mpi::internal::{
    Algorithm, BUILT_FOR, Choice, FORMAT_VERSION, Pattern, Reason, Shape, format_size,
};
use serde_json::{Value, json};

use crate::workload::Case;

/// A way to run a call.
#[derive(Clone, Copy, PartialEq)]
pub enum Candidate {
    Native,
    Ours { algorithm: Algorithm, block_size: usize, window: usize },
}

impl Candidate {
    pub fn of(path: Result<Choice, Reason>) -> Self {
        path.map_or(Self::Native, |Choice { algorithm, block_size, window, .. }| Self::Ours {
            algorithm,
            block_size,
            window,
        })
    }

    /// The settings of a rule, as TOML.
    fn settings(self) -> Vec<String> {
        match self {
            Self::Native => vec!["algorithm = \"native\"".into()],
            Self::Ours { algorithm, block_size, window } => vec![
                format!("algorithm = \"{}\"", algorithm.name()),
                format!("block_size = \"{}\"", format_size(block_size)),
                format!("window = {window}"),
            ],
        }
    }
}

/// The outcome for one case at one size.
pub struct Finding {
    pub case: Case,
    pub counts: Pattern,
    pub size: usize,
    pub shape: Shape,
    pub default_seconds: f64,
    /// What beats the default, and its seconds.
    pub better: Option<(Candidate, f64)>,
}

impl Finding {
    fn gain(&self, seconds: f64) -> String {
        let (size, default) = (format_size(self.size), self.default_seconds);
        format!(
            "{} at {size}: {:.1} us, against {:.1} us by default",
            self.case,
            seconds * 1e6,
            default * 1e6
        )
    }

    /// The rule holds from halfway to the size measured before, to halfway to the next, and for no
    /// more than a factor of two either way.
    fn rule(&self, sizes: &[usize]) -> Option<String> {
        let ((candidate, seconds), size) = (self.better?, self.size);
        let halfway = |&other: &usize| (size * other).isqrt();
        let first = sizes.iter().rfind(|&&other| other < size).map_or(0, halfway).max(size / 2);
        let last =
            sizes.iter().find(|&&other| other > size).map_or(usize::MAX, halfway).min(size * 2);
        let mut lines = vec![
            format!("\n# {}", self.gain(seconds)),
            "[[rule]]".into(),
            format!("collective = \"{}\"", self.case.collective.name()),
        ];
        lines.extend(self.case.counts.map(|_| format!("counts = \"{}\"", self.counts.name())));
        lines.push(format!("size = \"{}..{}\"", format_size(first), format_size(last)));
        lines.push(format!(
            "nodes = {}\nranks_per_node = {}",
            self.shape.nodes, self.shape.ranks_per_node
        ));
        lines.extend(candidate.settings());
        Some(lines.join("\n") + "\n")
    }
}

pub fn rules(findings: &[Finding], sizes: &[usize]) -> String {
    let head = format!(
        "# Measured by circulant tune {} on {BUILT_FOR}. Load it with CIRCULANT_TUNING_FILE.\n\
         # A call follows the first rule that fits it, or else the defaults. Variables override both.\n\
         version = {FORMAT_VERSION}\n",
        env!("CARGO_PKG_VERSION")
    );
    let mut findings: Vec<&Finding> = findings.iter().collect();
    findings.sort_by_key(|finding| (finding.case.collective as usize, finding.counts as usize));
    findings.iter().filter_map(|finding| finding.rule(sizes)).fold(head, |text, rule| text + &rule)
}

pub fn summary(findings: &[Finding], cells: usize, path: &Path) -> String {
    let mut lines: Vec<String> =
        findings.iter().filter_map(|finding| Some(finding.gain(finding.better?.1))).collect();
    let (rules, measured) = (lines.len(), findings.len());
    lines.push(format!("Measured {measured} of {cells} cases, and wrote a rule for the {rules} that can beat the defaults."));
    if measured < cells {
        lines.push("A larger --budget would reach the rest.".into());
    }
    lines.push(format!(
        "To use them: export CIRCULANT_TUNING_FILE={}",
        std::path::absolute(path).unwrap_or_else(|_| path.into()).display()
    ));
    lines.join("\n")
}

pub fn json(findings: &[Finding]) -> Value {
    let entry = |finding: &Finding| {
        let rule = finding.better.map(|(candidate, seconds)| match candidate {
            Candidate::Native => json!({"algorithm": "native", "seconds": seconds}),
            Candidate::Ours { algorithm, block_size, window } => {
                json!({"algorithm": algorithm.name(), "block_size": block_size, "window": window, "seconds": seconds})
            }
        });
        json!({
            "collective": finding.case.collective.function(),
            "counts": finding.case.counts.map(Pattern::name),
            "size": finding.size,
            "default_seconds": finding.default_seconds,
            "rule": rule,
        })
    };
    json!({"version": 1, "built_for": BUILT_FOR, "results": findings.iter().map(entry).collect::<Vec<_>>()})
}
