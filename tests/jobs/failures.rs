//! Wrong set-ups, and failures that `faults.c` injects.

use crate::job::{Job, verify_both};
use crate::programs::{self, BUILT_FOR, IS_OPEN_MPI, TOOL};

const ALLREDUCE: u32 = 2;

fn failing(algorithm: &str, fault: &str, nth: u32) -> Job {
    Job::scenarios(5, "injected_failure")
        .forcing(algorithm)
        .preload(programs::faults())
        .env(fault, nth)
}

#[test]
fn a_failed_call_is_an_error_and_leaves_the_communicator_working() {
    for fault in ["FAIL_SEND", "FAIL_RECEIVE", "FAIL_WAIT"] {
        verify_both(|algorithm| failing(algorithm, fault, 3).env("TRIAL", ALLREDUCE));
        failing("flat", fault, 7).verify();
    }
}

#[test]
fn a_lack_of_scratch_memory_is_an_error_and_leaves_the_communicator_working() {
    for nth in [1, 2] {
        verify_both(|algorithm| failing(algorithm, "FAIL_MEMORY", nth).env("TRIAL", ALLREDUCE));
    }
    verify_both(|algorithm| failing(algorithm, "FAIL_MEMORY", 1).env("STRIDED", 1));
}

#[test]
fn a_dead_network_is_an_error_that_leaves_no_request_open() {
    for fault in ["FAIL_SEND", "FAIL_RECEIVE", "FAIL_WAIT"] {
        failing("flat", fault, 1)
            .env("TRIAL", ALLREDUCE)
            .env("FAIL_EVERYWHERE", 1)
            .set("BLOCK_SIZE", 1000)
            .verify();
    }
}

#[test]
fn by_default_a_failure_ends_the_job() {
    let job = Job::scenarios(3, "arm every_collective").forcing("flat").preload(programs::faults());
    let outcome = job.env("FAIL_SEND", 2).run();
    assert!(
        ![Some(0), Some(124), Some(137), Some(139)].contains(&outcome.code),
        "{:?}",
        outcome.code
    );
    assert!(!outcome.stderr.contains("not true"), "{}", outcome.stderr);
}

#[test]
fn one_rank_that_accepts_gpu_buffers_sends_calls_native() {
    let job = || {
        Job::scenarios(3, "every_collective")
            .forcing("flat")
            .preload(programs::faults())
            .env("GPU", 1)
    };
    assert_eq!(job().reported().total("native_reasons/gpu_buffers"), 7);
    job().set("HOST_BUFFERS", "yes").verify();
}

#[test]
fn a_tool_later_in_the_preload_sees_the_native_calls() {
    let job = Job::scenarios(1, "every_collective").preload(programs::faults()).env("ANNOUNCE", 1);
    let outcome = job.reported();
    assert!(
        outcome.stdout.contains("tool saw MPI_Init\ntool saw MPI_Bcast\n"),
        "{}",
        outcome.stdout
    );
    assert_eq!(outcome.total("native_calls"), 7);
}

/// The suffix of Debian's commands for the other family, and its name.
const OTHER: (&str, &str) = if IS_OPEN_MPI { ("mpich", "MPICH") } else { ("openmpi", "Open MPI") };

fn on_other_mpi(job: Job) -> Job {
    job.launched_by(&format!("/usr/bin/mpiexec.{}", OTHER.0)).env("LD_LIBRARY_PATH", "")
}

#[test]
fn a_job_of_the_other_family_runs_natively_with_one_message() {
    let c = programs::scenarios_for("foreign", &format!("mpicc.{}", OTHER.0));
    let fortran = programs::fortran("foreign", &format!("mpif90.{}", OTHER.0), 2);
    for command in [&[&c, "every_collective"][..], &[&fortran]] {
        on_other_mpi(Job::new(2, command))
            .forcing("flat")
            .run()
            .succeeded()
            .warned(&[&[BUILT_FOR, OTHER.1, "MPICC"]]);
    }
}

#[test]
fn the_tool_refuses_a_program_of_the_other_family() {
    let program = programs::fortran("foreign", &format!("mpif90.{}", OTHER.0), 3);
    let outcome = crate::job::command(TOOL).args(["run", &program]).output().unwrap();
    crate::job::Outcome::from(outcome).exited(126).warned(&[&[BUILT_FOR, OTHER.1, "MPICC"]]);
}
