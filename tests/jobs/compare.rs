//! `CIRCULANT_COMPARE`.

use crate::job::{Job, verify_both};
use crate::programs;

fn trial(scenarios: &str, algorithm: &str) -> Job {
    Job::scenarios(5, scenarios).forcing(algorithm).set("COMPARE", 1)
}

#[test]
fn right_results_are_no_mismatch() {
    for outcome in
        verify_both(|algorithm| trial("every_collective bottom reused_handles", algorithm))
    {
        assert_eq!(outcome.total("compare/calls"), outcome.total("circulant_calls"));
        assert_eq!(outcome.total("compare/mismatches"), 0);
    }
}

#[test]
fn a_reduction_in_place_gets_its_input_back() {
    // Debian's MPICH crashes in its own Reduce in place at other roots.
    let outcome = trial("in_place", "flat").env("ROOT", 0).verify();
    assert_eq!((outcome.total("compare/calls"), outcome.total("compare/mismatches")), (6, 0));
}

#[test]
fn an_injected_fault_is_caught_and_the_program_gets_the_native_result() {
    let faulty = |job: Job| job.preload(programs::faults()).env("CORRUPT", 1);
    assert_eq!(
        faulty(trial("arm every_collective", "flat")).verify().total("compare/mismatches"),
        4
    );
    // Without the comparison, the same fault does reach the program.
    assert!(
        faulty(trial("arm every_collective", "flat"))
            .set("COMPARE", 0)
            .run()
            .stderr
            .contains("not true")
    );
}

#[test]
fn floating_point_results_are_compared_by_their_largest_difference() {
    let difference = |job: Job| {
        let compare = &job.verify().report["collectives"]["MPI_Allreduce"]["compare"];
        assert_eq!(compare["mismatches"], 0);
        compare["largest_difference"].as_f64().unwrap()
    };
    let rounding = difference(trial("rounding", "flat"));
    assert!(rounding > 0.0 && rounding < 1e-6, "{rounding}");
    assert!(
        difference(trial("arm rounding", "flat").preload(programs::faults()).env("CORRUPT", 1))
            > 0.01
    );
}

#[test]
fn the_table_comes_without_being_asked_for() {
    let stderr = trial("every_collective", "flat").run().succeeded().stderr;
    assert!(stderr.contains("0 mismatches;") && stderr.contains("s would be saved"), "{stderr}");
}
