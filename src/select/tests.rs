use super::*;
use crate::mpi::Family;

const MIB: usize = 1 << 20;

fn shape(nodes: usize, ranks_per_node: usize) -> Shape {
    Shape { ranks: nodes * ranks_per_node, nodes, ranks_per_node }
}

/// `collective` on ints, where the largest share is `times` the mean, or all if that is `None`.
fn problem(collective: Collective, bytes: usize, times: Option<usize>, shape: &Shape) -> Problem {
    let largest = times.map_or(bytes, |times| times * (bytes / 4).div_ceil(shape.ranks) * 4);
    Problem { collective, bytes, largest, unit: if collective.is_reduction() { 4 } else { 1 } }
}

fn defaults() -> Tuning {
    Settings::default().tuning(Collective::Bcast, None)
}

/// The algorithm of `auto` for each of the nine rows of the benchmark, by its initial.
fn rows(family: Family, bytes: usize, shape: Shape) -> String {
    use Collective::*;
    let rows = [
        (Bcast, None),
        (Reduce, None),
        (Allreduce, Some(1)),
        (Allgather, Some(1)),
        (Allgatherv, Some(2)),
        (Allgatherv, None),
        (ReduceScatterBlock, Some(1)),
        (ReduceScatter, Some(2)),
        (ReduceScatter, None),
    ];
    let initial = |(collective, times)| {
        let choice =
            choose(family, &problem(collective, bytes, times, &shape), &shape, &defaults());
        &choice.map_or("-", |choice| choice.algorithm.name())[..1]
    };
    rows.map(initial).concat()
}

#[test]
fn auto_takes_what_the_mpi_does_badly_and_leaves_the_rest() {
    for bytes in [4 * MIB, 40 * MIB] {
        assert_eq!(rows(Family::OpenMpi, bytes, shape(17, 1)), "fff-fffff");
        assert_eq!(rows(Family::OpenMpi, bytes, shape(6, 4)), "hhhhhhhhh");
        assert_eq!(rows(Family::Mpich, bytes, shape(17, 1)), "fff----ff");
    }
    assert_eq!(rows(Family::OpenMpi, 4 * MIB, shape(200, 1)), "fff-fffff");
    assert_eq!(rows(Family::OpenMpi, 128 << 10, shape(17, 1)), "---------");
    assert_eq!(rows(Family::OpenMpi, 64 * MIB, shape(2, 1)), "---------");
}

#[test]
fn on_one_node_auto_takes_only_what_was_measured() {
    assert_eq!(rows(Family::OpenMpi, 16 * MIB, shape(1, 2)), "------fff");
    assert_eq!(rows(Family::Mpich, 16 * MIB, shape(1, 2)), "---------");
    assert_eq!(rows(Family::OpenMpi, 16 * MIB, shape(1, 64)), "---------");
}

#[test]
fn auto_leaves_a_reduction_that_cannot_be_cut() {
    let (shape, problem) = (
        shape(17, 1),
        Problem { collective: Collective::Reduce, bytes: MIB, largest: MIB, unit: MIB },
    );
    assert_eq!(choose(Family::OpenMpi, &problem, &shape, &defaults()), Err(Reason::NoGain));
}

#[test]
fn blocks_follow_the_square_root_rules() {
    let shape = shape(16, 1);
    let size = |collective, times, tuning| {
        cut(Algorithm::Flat, &problem(collective, 4 * MIB, times, &shape), &shape, &tuning)
            .block_size
    };
    let free = Tuning { max_block_size: MIB, f: 32.0, g: 60.0, ..defaults() };
    assert_eq!(size(Collective::Bcast, None, free), 32 * 1024); // F·√(m/q)
    assert_eq!(size(Collective::Allgatherv, None, free), 4 * MIB / 64); // (15/16)·√(m·q)/G = 64 blocks
    assert_eq!(size(Collective::Allgather, Some(1), free), 4 * MIB / 16);
}

#[test]
fn any_cut_gives_whole_elements_and_a_bounded_number_of_blocks() {
    let mut rng = fastrand::Rng::with_seed(5);
    let mut any = |bits| {
        let bits = rng.usize(..=bits);
        rng.usize(1..=1 << bits)
    };
    for turn in 0..5000 {
        let (unit, count, shape) = (any(20), any(24) - 1, shape(any(10), any(5)));
        let problem = Problem {
            collective: Collective::Reduce,
            bytes: unit * count,
            largest: unit * count,
            unit,
        };
        let tuning = Tuning {
            cut: [Cut::Auto, Cut::Size(any(30)), Cut::Count(any(16))][turn % 3],
            ..defaults()
        };
        let size = cut(Algorithm::Hierarchical, &problem, &shape, &tuning).block_size;
        assert!(size >= unit && size.is_multiple_of(unit) && size <= 1 << 30);
        assert!(problem.bytes.div_ceil(size) <= MOST_BLOCKS, "{problem:?}");
    }
}
