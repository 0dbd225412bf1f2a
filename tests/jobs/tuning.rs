//! Tuning files, and `circulant tune`.

use crate::job::{Job, tool};
use crate::programs::ROOT;

const RULES: &str = "version = 1\n[[rule]]\nnodes = 1\nalgorithm = \"flat\"\nblock_size = \"8K\"\n";

fn with_file<T>(bytes: impl AsRef<[u8]>, work: impl FnOnce(&str) -> T) -> T {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, bytes).unwrap();
    work(file.path().to_str().unwrap())
}

#[test]
fn only_rank_0_needs_the_file_and_variables_override_it() {
    // A relative name, of a file that only rank 0's directory has.
    let directory = tempfile::tempdir().unwrap();
    std::fs::write(
        directory.path().join("rules.toml"),
        format!("\u{feff}{}", RULES.replace('\n', "\r\n")),
    )
    .unwrap();
    let program = crate::programs::scenarios();
    let job = || {
        let job = Job::new(3, &["sh", "-c", "cd ${HERE:-.} && exec $0 every_collective", &program]);
        let report = format!("{}/report.json", directory.path().display());
        job.set("TUNING_FILE", "rules.toml")
            .set("REPORT", report)
            .with_rank_0(&[&format!("HERE={}", directory.path().display())])
    };
    let calls = |job: Job| {
        let mut outcome = job.run().succeeded().warned(&[]);
        outcome.report =
            serde_json::from_slice(&std::fs::read(directory.path().join("report.json")).unwrap())
                .unwrap();
        outcome.total("circulant_calls")
    };
    assert_eq!(calls(job()), 7);
    assert_eq!(calls(job().set("BCAST_ALGORITHM", "native")), 6);
    assert_eq!(calls(job().set("MIN_SIZE", "1M")), 4);
}

#[test]
fn a_broken_file_gets_one_warning_and_the_defaults() {
    let outcome = with_file(format!("{RULES}window = \"wide\"\n"), |path| {
        Job::scenarios(3, "every_collective").set("TUNING_FILE", path).reported()
    });
    assert_eq!(
        outcome
            .warned(&[&["CIRCULANT_TUNING_FILE", "line 6", "window", "1 to 64"]])
            .total("circulant_calls"),
        0
    );
}

#[test]
fn unreadable_files_are_refused_with_their_cause() {
    let warning = |path: &str| {
        tool(&format!("info --json --tuning-file {path}")).succeeded().json()["warnings"][0]
            .to_string()
    };
    assert!(with_file(vec![b'#'; 2 << 20], warning).contains("more than the limit of 1MiB"));
    assert!(warning("/dev/zero").contains("not a regular file"));
    assert!(warning("/no/such/file").contains("No such file"));
}

#[test]
fn a_file_of_version_1_loads_in_any_common_encoding() {
    let text = std::fs::read_to_string(format!("{ROOT}/tests/data/tuning-v1.toml")).unwrap();
    let wide: Vec<u8> =
        format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_le_bytes).collect();
    for bytes in [text.clone().into_bytes(), wide, [b"# caf\xe9\r\n", text.as_bytes()].concat()] {
        let info =
            with_file(bytes, |path| tool(&format!("info --json --tuning-file {path}")).json());
        assert_eq!(
            info["rules"],
            serde_json::json!([
                "bcast, size 2MiB..8MiB, nodes 17, ranks_per_node 1: algorithm=flat block_size=8KiB window=8",
                "allgatherv, irregular, size 1MiB.., nodes 4..64: algorithm=hierarchical blocks=12",
                "any collective, nodes 1: algorithm=native",
            ])
        );
    }
}

#[test]
fn tune_measures_each_case_and_writes_a_file_that_loads() {
    with_file("", |path| {
        let job = Job::tool(
            4,
            &format!("tune -o {path} --budget 6 --sizes 256K -c bcast,reduce_scatter --json"),
        );
        let found = job.set("NODE_MAP", "a,b").run().succeeded().json();
        let results = found["results"].as_array().unwrap();
        assert!(
            !results.is_empty()
                && results.iter().all(|result| result["default_seconds"].as_f64().unwrap() > 0.0)
        );
        let info = tool(&format!("info --json --tuning-file {path}")).json();
        assert_eq!(info["warnings"], serde_json::json!([]));
        assert_eq!(
            info["rules"].as_array().unwrap().len(),
            results.iter().filter(|result| !result["rule"].is_null()).count()
        );
    });
}

#[test]
fn tune_fails_at_once_if_it_cannot_write() {
    let outcome = Job::tool(1, "tune -o missing/rules.toml --budget 1000").run();
    assert!(
        outcome.code != Some(0) && outcome.stderr.contains("cannot write missing/rules.toml"),
        "{}",
        outcome.stderr
    );
}
