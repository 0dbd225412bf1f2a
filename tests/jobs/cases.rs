//! Legal programs of the kinds that break replacement collectives.

use crate::job::{Job, Outcome, command, verify_both};
use crate::programs::{self, BUILT_FOR, IS_OPEN_MPI};

macro_rules! cases {
    ($($(#[$only:meta])* $scenario:ident on $ranks:literal,)*) => {$(
        #[test]
        $(#[$only])*
        fn $scenario() {
            verify_both(|algorithm| Job::scenarios($ranks, stringify!($scenario)).forcing(algorithm));
        }
    )*};
}

cases! {
    same_signature_other_types on 5,
    datatype_kinds on 5,
    in_place on 3,
    in_place_overlapping on 3,
    bottom on 3,
    bounds on 5,
    nothing_to_send on 3,
    displacements on 4,
    #[cfg(large_count)]
    large_count_calls on 3,
    floating_point on 5,
    users_messages on 3,
    attributes on 3,
    many_live_communicators on 2,
    short_lived_communicators_taken on 2,
    reused_handles on 5,
    finalize on 3,
    hidden_init on 3,
    threads on 3,
    slow_receiver on 3,
    invalid_calls on 3,
}

#[test]
fn over_2_gib() {
    // On two ranks the two algorithms have the same plan.
    Job::scenarios(2, "over_2_gib").forcing("hierarchical").set("BLOCK_SIZE", "1M").verify();
}

#[test]
fn order_matters() {
    for outcome in verify_both(|algorithm| Job::scenarios(4, "order_matters").forcing(algorithm)) {
        assert_eq!(outcome.total("native_reasons/non_commutative"), 1);
        assert_eq!(outcome.total("native_reasons/intercommunicator"), 4);
    }
}

#[test]
fn short_lived_communicators() {
    let outcome = Job::scenarios(2, "short_lived_communicators").verify();
    assert_eq!(outcome.total("native_reasons/small"), outcome.total("native_calls"));
}

#[test]
fn no_communicator_left() {
    if !BUILT_FOR.starts_with("MPICH") {
        return eprintln!("{BUILT_FOR} has too many context ids to use them up");
    }
    let outcome = Job::scenarios(2, "no_communicator_left").forcing("flat").verify();
    assert_eq!(outcome.total("native_reasons/no_resources"), 1);
}

#[test]
fn session() {
    if BUILT_FOR.starts_with("Open MPI 4") {
        return eprintln!("{BUILT_FOR} has no sessions");
    }
    verify_both(|algorithm| Job::scenarios(3, "session").forcing(algorithm));
}

#[test]
fn spawned_job() {
    if !IS_OPEN_MPI {
        return eprintln!("{BUILT_FOR} cannot spawn over shared memory alone");
    }
    // The child has no preload at all, so a call of ours would wait for it for ever.
    let outcome = Job::scenarios(2, "spawned_job").forcing("flat").reported();
    assert_eq!(outcome.total("native_reasons/spans_jobs"), 1);
}

#[test]
fn bystanders_run_as_before() {
    let launcher = programs::beside_mpicc("mpiexec");
    for words in [&["sh", "-c", "echo $0"][..], &["ls", "/"], &[&launcher, "--version"]] {
        let plain =
            Outcome::from(command(words[0]).args(&words[1..]).output().unwrap()).succeeded();
        let mut preloaded = command(words[0]);
        preloaded
            .args(&words[1..])
            .env_remove("LD_LIBRARY_PATH")
            .env("LD_PRELOAD", programs::library());
        preloaded.envs([
            ("LD_BIND_NOW", "1"),
            ("CIRCULANT_REPORT", "1"),
            ("CIRCULANT_WINDOW", "wrong"),
        ]);
        let preloaded = Outcome::from(preloaded.output().unwrap()).succeeded();
        assert_eq!((preloaded.stdout, preloaded.stderr), (plain.stdout, plain.stderr));
    }
}
