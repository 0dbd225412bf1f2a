//! Variables, warnings, the log and the report.

use crate::job::Job;

fn job() -> Job {
    Job::scenarios(3, "every_collective")
}

#[test]
fn the_library_is_silent() {
    assert_eq!(job().forcing("flat").run().succeeded().stderr, "");
}

#[test]
fn a_collectives_own_setting_wins() {
    let outcome =
        job().set("ALGORITHM", " FLAT ").set("BCAST_ALGORITHM", "Native").reported().warned(&[]);
    assert_eq!(outcome.report["collectives"]["MPI_Bcast"]["native_reasons"]["setting"], 1);
    assert_eq!(outcome.total("circulant_calls"), 6);
}

#[test]
fn each_wrong_variable_gets_one_warning() {
    let job = job()
        .forcing("flat")
        .set("BLOCK_SIZE", "large")
        .set("WINDOW", 1_000_000_000)
        .set("ALGORITM", "flat");
    job.reported().took_expected_paths().warned(&[
        &["CIRCULANT_BLOCK_SIZE", "32K", "the default"],
        &["CIRCULANT_WINDOW", "using 64"],
        &["CIRCULANT_ALGORITM", "did you mean CIRCULANT_ALGORITHM?"],
    ]);
}

#[test]
fn absurdly_small_blocks_are_clamped() {
    let job = Job::scenarios(2, "memory").forcing("flat").set("BLOCK_SIZE", 0);
    job.reported()
        .took_expected_paths()
        .warned(&[&["CIRCULANT_BLOCK_SIZE", "using 1"], &["65536 blocks", "4KiB"]]);
}

#[test]
fn rank_0s_settings_hold_for_all() {
    let forced = ["CIRCULANT_ALGORITHM=flat", "CIRCULANT_BLOCKS=7", "CIRCULANT_REPORT=report.json"];
    let outcome = job().with_rank_0(&forced).run().succeeded().took_expected_paths();
    outcome.warned(&[&[
        "rank 1",
        "CIRCULANT_ALGORITHM, CIRCULANT_BLOCKS, CIRCULANT_REPORT",
        "rank 0's",
    ]]);

    let outcome = job().forcing("flat").with_rank_0(&["CIRCULANT_ALGORITHM=native"]).reported();
    assert_eq!(outcome.warned(&[&["CIRCULANT_ALGORITHM"]]).total("circulant_calls"), 0);

    job().forcing("flat").with_rank_0(&["CIRCULANT_ALGORITHM= Flat"]).verify();
}

#[test]
fn the_log_shows_each_decision_with_the_rank() {
    let outcome = job()
        .forcing("flat")
        .set("REDUCE_ALGORITHM", "native")
        .set("LOG", "Debug")
        .run()
        .succeeded();
    for rank in 0..3 {
        let prefix = format!("circulant-mpi: rank {rank}:");
        let count = |words| {
            outcome
                .stderr
                .lines()
                .filter(|line| line.starts_with(&prefix) && line.contains(words))
                .count()
        };
        assert_eq!(
            [": flat", "MPI_Reduce: native", "cached", "evicted"].map(count),
            [6, 1, 1, 1],
            "{}",
            outcome.stderr
        );
    }
    assert!(!outcome.stdout.contains("circulant"));
}

#[test]
fn the_table_comes_once_with_calls_bytes_and_reasons() {
    let outcome = job()
        .forcing("flat")
        .set("REDUCE_ALGORITHM", "auto")
        .set("MIN_SIZE", "1M")
        .set("REPORT", 1)
        .run()
        .succeeded();
    let row = |name: &str| {
        let rows: Vec<_> = outcome.stderr.lines().filter(|line| line.starts_with(name)).collect();
        assert_eq!(rows.len(), 1, "{}", outcome.stderr);
        rows[0].split_whitespace().collect::<Vec<_>>().join(" ")
    };
    assert!(row("MPI_Bcast ").starts_with("MPI_Bcast 1 390.6 KiB"));
    assert!(row("MPI_Reduce ").ends_with("1 × below the minimum size"));
}

#[test]
fn reports_keep_every_key_of_version_1() {
    let released: serde_json::Value =
        serde_json::from_str(include_str!("../data/report-v1.json")).unwrap();
    let report = job().forcing("flat").verify().report;
    assert_eq!((&report["version"], &report["ranks"]), (&released["version"], &3.into()));
    assert_eq!(report["collectives"]["MPI_Allgather"]["circulant_bytes"], 3 * 400_012);
    assert!(report["collectives"]["MPI_Allgather"]["circulant_seconds"].as_f64().unwrap() > 0.0);
    fn assert_covers(report: &serde_json::Value, released: &serde_json::Value) {
        for (key, value) in released.as_object().into_iter().flatten() {
            assert_covers(report.get(key).unwrap_or_else(|| panic!("{key} is gone")), value);
        }
    }
    assert_covers(&report, &released);
}

#[test]
fn an_unwritable_report_is_only_a_warning() {
    job()
        .set("REPORT", "missing/Report.json")
        .run()
        .succeeded()
        .warned(&[&["CIRCULANT_REPORT", "missing/Report.json"]]);
}
