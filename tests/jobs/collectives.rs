//! Every collective, over sizes of job, placements and settings.

use crate::job::{Job, verify_both};
use crate::programs::IS_OPEN_MPI;

#[test]
fn block_edges_are_exact_for_every_size_and_root() {
    let sizes: &[usize] =
        if IS_OPEN_MPI { &[1, 2, 3, 4, 5, 6, 7, 8, 9, 17] } else { &[1, 2, 3, 4, 5, 7, 9] };
    for &p in sizes {
        verify_both(|algorithm| {
            Job::scenarios(p, "block_edges")
                .forcing(algorithm)
                .set("BLOCK_SIZE", 1024 * (1 + p % 3 * 7))
        });
    }
}

#[test]
fn blocks_land_by_rank_in_any_placement() {
    for (p, nodes) in
        [(4, "A,B,B,A"), (5, "a,a,a,b,b"), (6, "a,b,c"), (4, "one"), (7, "a,b,b,b,b,b,c")]
    {
        let job = Job::scenarios(p, "block_edges in_place")
            .forcing("hierarchical")
            .set("BLOCK_SIZE", 4096);
        job.set("NODE_MAP", nodes).verify();
    }
}

#[test]
fn random_calls_match_independent_answers() {
    let mut rng = fastrand::Rng::with_seed(7);
    for seed in 0..12 {
        let nodes: Vec<String> = (0..7).map(|_| rng.usize(..3).to_string()).collect();
        Job::scenarios(rng.usize(2..8), "random_calls")
            .env("SEED", seed)
            .set("ALGORITHM", ["flat", "hierarchical"][seed % 2])
            .set("NODE_MAP", nodes.join(","))
            .set(
                ["BLOCK_SIZE", "BLOCK_SIZE", "BLOCKS"][seed % 3],
                [rng.usize(60..500), rng.usize(500..20_000), rng.usize(1..30)][seed % 3],
            )
            .set("MAX_BLOCK_SIZE", rng.usize(100..50_000))
            .set("WINDOW", rng.usize(1..7))
            .verify();
    }
}

#[test]
fn auto_takes_large_calls_between_nodes() {
    for (nodes, calls) in [("a,b,c,d,e,f,g,h", "flat_calls"), ("a,b,c,d", "hierarchical_calls")] {
        let outcome = Job::scenarios(8, "every_collective").set("NODE_MAP", nodes).reported();
        assert_eq!(outcome.report["collectives"]["MPI_Reduce"][calls], 1, "{:#}", outcome.report);
        assert_eq!(outcome.total(calls) + outcome.total("native_reasons/no_gain"), 7);
    }
}

#[test]
fn auto_leaves_a_full_node_to_the_mpi() {
    assert_eq!(
        Job::scenarios(4, "every_collective").reported().total("native_reasons/one_node"),
        7
    );
}

#[test]
fn small_calls_neither_allocate_nor_communicate() {
    let job = |job: Job| {
        job.preload(crate::programs::faults()).env("FORBID_WORK", 1).set("NODE_MAP", "a,b")
    };
    job(Job::scenarios(2, "small_calls")).run().succeeded();
    // The guard does notice work.
    assert!(
        job(Job::scenarios(2, "small_calls"))
            .set("ALGORITHM", "flat")
            .run()
            .stderr
            .contains("faults: ")
    );
}

#[test]
fn a_256_mib_call_adds_under_32_mib() {
    verify_both(|algorithm| {
        Job::scenarios(5, "memory").forcing(algorithm).set("BLOCK_SIZE", "auto")
    });
}
