//! Launches a job under a time-out, and holds its report to what its program expected.

use std::process::{Command, Output, Stdio};

use serde_json::Value;

use crate::programs::{self, IS_OPEN_MPI, TOOL};

/// Pretend nodes: three of unequal size, with no node's ranks in a row.
pub const NODES: &str = "a,b,b,a,c,b";

pub struct Job {
    /// Groups of ranks, each with variables that only it has.
    groups: Vec<(usize, Vec<String>)>,
    variables: Vec<String>,
    preloads: Vec<String>,
    command: Vec<String>,
    launcher: String,
}

pub struct Outcome {
    pub code: Option<i32>,
    pub stdout: String,
    pub stderr: String,
    pub report: Value,
}

impl From<Output> for Outcome {
    fn from(output: Output) -> Self {
        let [stdout, stderr] = [output.stdout, output.stderr]
            .map(|bytes| String::from_utf8_lossy(&bytes).into_owned());
        Self { code: output.status.code(), stdout, stderr, report: Value::Null }
    }
}

/// `program` under a time-out, and with none of the caller's settings.
pub fn command(program: &str) -> Command {
    let mut command = Command::new("timeout");
    command.args(["-k", "5", "280", program]).stdin(Stdio::null());
    for (name, _) in std::env::vars().filter(|(name, _)| name.starts_with("CIRCULANT_")) {
        command.env_remove(name);
    }
    command
}

/// Runs the tool, with no launcher.
pub fn tool(arguments: &str) -> Outcome {
    command(TOOL).args(arguments.split(' ')).output().unwrap().into()
}

impl Job {
    /// `command` with no preload.
    pub fn plain(ranks: usize, command: &[&str]) -> Self {
        Self {
            groups: vec![(ranks, Vec::new())],
            variables: Vec::new(),
            preloads: Vec::new(),
            command: command.iter().map(|&word| word.into()).collect(),
            launcher: programs::beside_mpicc("mpiexec"),
        }
    }

    /// `command` with the library preloaded.
    pub fn new(ranks: usize, command: &[&str]) -> Self {
        Self::plain(ranks, command).preload(programs::library())
    }

    /// Scenarios of `tests/programs`, between spaces.
    pub fn scenarios(ranks: usize, names: &str) -> Self {
        let program = programs::scenarios();
        Self::new(
            ranks,
            &[program.as_str()].into_iter().chain(names.split(' ')).collect::<Vec<_>>(),
        )
    }

    /// The tool, with arguments between spaces.
    pub fn tool(ranks: usize, arguments: &str) -> Self {
        Self::plain(ranks, &[TOOL].into_iter().chain(arguments.split(' ')).collect::<Vec<_>>())
    }

    pub fn env(mut self, name: &str, value: impl std::fmt::Display) -> Self {
        self.variables.push(format!("{name}={value}"));
        self
    }

    pub fn set(self, option: &str, value: impl std::fmt::Display) -> Self {
        self.env(&format!("CIRCULANT_{option}"), value)
    }

    /// Forces `algorithm`, on pretend nodes, with blocks that are no multiple of most types.
    pub fn forcing(self, algorithm: &str) -> Self {
        self.set("ALGORITHM", algorithm).set("NODE_MAP", NODES).set("BLOCK_SIZE", 10_007)
    }

    /// Gives rank 0 alone `variables`.
    pub fn with_rank_0(mut self, variables: &[&str]) -> Self {
        self.groups[0].0 -= 1;
        self.groups.insert(0, (1, variables.iter().map(|&variable| variable.into()).collect()));
        self
    }

    pub fn preload(mut self, library: String) -> Self {
        self.preloads.push(library);
        self
    }

    pub fn launched_by(mut self, launcher: &str) -> Self {
        self.launcher = launcher.into();
        self
    }

    pub fn run(mut self) -> Outcome {
        if !IS_OPEN_MPI {
            self.preloads.push(programs::yielder());
        }
        // Jobs that start at once would race for Open MPI's directory of sessions.
        let scratch = tempfile::tempdir().unwrap();
        let mut launcher = command(&self.launcher);
        launcher.current_dir(&scratch).env("TMPDIR", scratch.path()).envs([
            ("OMPI_ALLOW_RUN_AS_ROOT", "1"),
            ("OMPI_ALLOW_RUN_AS_ROOT_CONFIRM", "1"),
            ("OMPI_MCA_rmaps_base_oversubscribe", "1"),
            ("OMPI_MCA_hwloc_base_binding_policy", "none"),
            ("PRTE_MCA_rmaps_default_mapping_policy", ":oversubscribe"),
            ("PRTE_MCA_hwloc_default_binding_policy", "none"),
            ("OMPI_MCA_mpi_yield_when_idle", "1"),
            ("OMPI_MCA_pml", "ob1"),
            ("OMPI_MCA_btl_tcp_if_include", "lo"),
            ("UCX_TLS", "self,sm"),
            ("I_MPI_FABRICS", "shm"),
            ("I_MPI_PIN", "0"),
            ("I_MPI_THREAD_YIELD", "2"),
            ("I_MPI_SPIN_COUNT", "1"),
        ]);
        for (index, (ranks, own)) in self.groups.iter().enumerate() {
            launcher.args((index > 0).then_some(":")).args(["-n", &ranks.to_string(), "env"]);
            launcher.arg(format!("LD_PRELOAD={}", self.preloads.join(":")));
            launcher.args(&self.variables).args(own).args(&self.command);
        }
        let mut outcome = Outcome::from(launcher.output().unwrap());
        if let Ok(text) = std::fs::read(scratch.path().join("report.json")) {
            outcome.report = serde_json::from_slice(&text).unwrap();
        }
        outcome
    }

    /// Runs with a report, and wants success.
    pub fn reported(self) -> Outcome {
        self.set("REPORT", "report.json").run().succeeded()
    }

    /// Runs, and wants success, no warning, and each call on the path that the program expected.
    pub fn verify(self) -> Outcome {
        self.reported().took_expected_paths().warned(&[])
    }
}

impl Outcome {
    pub fn exited(self, code: i32) -> Self {
        assert_eq!(self.code, Some(code), "\n{}{}", self.stdout, self.stderr);
        self
    }

    pub fn succeeded(self) -> Self {
        self.exited(0)
    }

    pub fn took_expected_paths(self) -> Self {
        let lines: Vec<_> =
            self.stdout.lines().filter_map(|line| line.strip_prefix("expect ")).collect();
        assert_eq!(lines.len(), 7, "\n{}{}", self.stdout, self.stderr);
        for line in lines {
            let name = line.split(' ').next().unwrap();
            let counts = &self.report["collectives"][name];
            assert_eq!(
                format!("{name} {} {}", counts["circulant_calls"], counts["native_calls"]),
                line,
                "{counts:#}"
            );
        }
        self
    }

    /// Wants the library to have said one line for each of `expected`, with all its words.
    pub fn warned(self, expected: &[&[&str]]) -> Self {
        let lines: Vec<_> = self.stderr.lines().filter(|line| line.contains("circulant")).collect();
        assert_eq!(lines.len(), expected.len(), "\n{}", self.stderr);
        for words in expected {
            assert!(
                lines.iter().any(|line| words.iter().all(|word| line.contains(word))),
                "{words:?}\n{}",
                self.stderr
            );
        }
        self
    }

    /// A counter of the report, by its path below a collective, summed over the collectives.
    pub fn total(&self, path: &str) -> u64 {
        let all = self.report["collectives"].as_object().expect("there is a report").values();
        all.filter_map(|counts| counts.pointer(&format!("/{path}"))?.as_u64()).sum()
    }

    pub fn json(&self) -> Value {
        serde_json::from_str(&self.stdout)
            .unwrap_or_else(|error| panic!("{error}\n{}{}", self.stdout, self.stderr))
    }
}

/// Verifies a job under both algorithms, and that each of our calls was of the one forced.
pub fn verify_both(job: impl Fn(&str) -> Job) -> [Outcome; 2] {
    ["flat", "hierarchical"].map(|algorithm| {
        let outcome = job(algorithm).verify();
        assert_eq!(outcome.total(&format!("{algorithm}_calls")), outcome.total("circulant_calls"));
        outcome
    })
}
