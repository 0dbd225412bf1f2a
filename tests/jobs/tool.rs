//! The `circulant` command, but for `tune`.

use serde_json::json;

use crate::job::{Job, Outcome, command, tool};
use crate::programs::{self, BUILT_FOR, ROOT, TOOL};

#[test]
fn run_preloads_the_library_with_its_flags() {
    let flags = "--algorithm native --set bcast.algorithm=flat --report=report.json";
    let outcome = Job::tool(3, &format!("run {flags} {} every_collective", programs::scenarios()))
        .run()
        .succeeded();
    assert_eq!((outcome.total("circulant_calls"), outcome.total("native_calls")), (1, 6));
}

#[test]
fn run_keeps_other_preloads_the_programs_flags_and_its_exit_code() {
    let mut run = command(TOOL);
    run.args([
        "run",
        "--report",
        "sh",
        "-c",
        "echo $LD_PRELOAD $CIRCULANT_REPORT $0; exit 7",
        "--window",
    ]);
    let outcome = Outcome::from(run.env("LD_PRELOAD", "libm.so.6").output().unwrap()).exited(7);
    assert!(
        outcome.stdout.ends_with("/libcirculant_mpi.so:libm.so.6 1 --window\n"),
        "{}",
        outcome.stdout
    );
}

#[test]
fn wrong_usage_says_what_is_accepted() {
    for (arguments, code, words) in [
        ("run --window wide true", 2, "1 to 64"),
        ("run --set bcast.windw=2 true", 2, "block-size"),
        ("run ./no-such-program", 127, "no such program"),
        ("bench --sizes 4M..1M", 2, "empty range"),
        ("bench -c alltoall", 2, "reduce_scatter_block"),
        ("schedule 0", 2, "from 1 to"),
        ("schedule 9 --rank 9", 1, "below P"),
        ("schedule --verify 9..", 2, "1..2000"),
    ] {
        let stderr = tool(arguments).exited(code).stderr;
        assert!(stderr.contains(words), "{arguments}: {stderr}");
    }
}

#[test]
fn info_gives_each_value_with_its_source() {
    let mut info = command(TOOL);
    info.args(["info", "--json", "--window", "9"]).env("CIRCULANT_REDUCE_BLOCK_SIZE", " 32 k");
    let info = Outcome::from(info.output().unwrap()).succeeded().json();
    let setting = |name: &str| {
        let found = info["settings"]
            .as_array()
            .unwrap()
            .iter()
            .find(|setting| setting["name"] == name)
            .unwrap();
        json!([found["value"], found["source"]])
    };
    assert_eq!(info["built_for"], BUILT_FOR);
    assert_eq!(setting("CIRCULANT_WINDOW"), json!(["9", "flag"]));
    assert_eq!(setting("CIRCULANT_REDUCE_BLOCK_SIZE"), json!(["32KiB", "environment"]));
    assert_eq!(setting("CIRCULANT_ALGORITHM"), json!(["auto", "default"]));
}

#[test]
fn schedule_prints_the_papers_tables() {
    for p in [9, 17, 18] {
        let table = std::fs::read_to_string(format!("{ROOT}/tests/data/table-{p}.txt")).unwrap();
        assert_eq!(tool(&format!("schedule {p}")).succeeded().stdout, table);
    }
}

#[test]
fn schedule_lists_the_rounds_that_the_manual_works_through() {
    let manual = std::fs::read_to_string(format!("{ROOT}/docs/architecture.md")).unwrap();
    for arguments in ["schedule 9", "schedule 9 --rank 4 --blocks 3"] {
        assert!(manual.contains(&format!(
            "$ circulant {arguments}\n{}```",
            tool(arguments).succeeded().stdout
        )));
    }
    let rounds = &tool("schedule 9 --rank 6 --root 2 -n 5 --json").json()["rounds"];
    let mut received: Vec<_> = rounds
        .as_array()
        .unwrap()
        .iter()
        .filter_map(|round| round["receive"]["block"].as_u64())
        .collect();
    received.sort_unstable();
    assert_eq!((rounds.as_array().unwrap().len(), received), (5 - 1 + 4, vec![0, 1, 2, 3, 4]));
}

#[test]
fn schedule_verifies_a_range() {
    let result = tool("schedule --verify 1..200 --json").succeeded().json();
    assert_eq!((&result["processors"], &result["fault"]), (&json!(20_100), &json!(null)));
}

#[test]
fn bench_times_and_checks_every_case_through_the_library() {
    let outcome =
        Job::tool(3, "bench --sizes 8,64K --iterations 2 --algorithm flat --json").reported();
    let results = outcome.json()["results"].as_array().unwrap().clone();
    assert_eq!(results.len(), 2 * 11);
    assert!(results.iter().all(|row| row["correct"] == true && row["algorithm"] == "flat"));
    assert_eq!((outcome.total("circulant_calls"), outcome.total("native_calls")), (2 * 11 * 3, 0));
}

#[test]
fn bench_prints_a_table_and_draws_a_plot() {
    let plot = tempfile::NamedTempFile::new().unwrap();
    let arguments =
        format!("bench -c bcast -s 1K..16K -i 1 --link-rate 100 --plot {}", plot.path().display());
    let table = Job::tool(2, &arguments).run().succeeded().stdout;
    let sizes: Vec<_> = table
        .lines()
        .filter(|line| line.contains("Pass"))
        .filter_map(|line| line.split(' ').next())
        .collect();
    assert_eq!(sizes, ["1024", "4096", "16384"], "{table}");
    assert!(std::fs::read_to_string(plot).unwrap().contains("MPI_Bcast"));
}

#[test]
fn bench_fails_on_a_wrong_result() {
    let job =
        Job::tool(3, "bench -c allreduce -s 64K -i 1 --algorithm flat").preload(programs::faults());
    assert!(job.env("CORRUPT", "always").run().exited(1).stdout.contains("FAIL"));
}
