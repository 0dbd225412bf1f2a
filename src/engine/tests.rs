use super::simulation::{Rank, Value, simulate, topologies};
use super::*;
use crate::plan::{Blocks, Link, Topology};

const FLOWS: [Flow; 3] = [Flow::Spread, Flow::Combine, Flow::CombineThenSpread];

fn flat(p: usize) -> Vec<Topology> {
    (0..p).map(|rank| Topology::flat(p, rank)).collect()
}

/// Simulates, and checks that each block is delivered once and each contribution counted once.
fn verify(
    topologies: &[Topology],
    shares: &[(usize, usize)],
    (length, bundle): (usize, usize),
    flow: Flow,
    window: usize,
    seed: u64,
) -> Vec<Rank> {
    let blocks = Blocks::new(shares.iter().copied(), length, bundle);
    let ranks = simulate(topologies, &blocks, flow, window, seed);
    let owners = shares.iter().flat_map(|&(owner, units)| vec![owner; units.div_ceil(length)]);
    for (id, owner) in owners.enumerate() {
        let result = ranks[owner].values[id];
        if flow == Flow::Spread {
            assert_eq!(result, Value::of(owner, id));
        } else {
            let sum = (0..ranks.len()).fold(0u64, |sum, r| sum.wrapping_add(Value::of(r, id).sum));
            assert_eq!((result.contributions, result.sum), (ranks.len(), sum));
        }
        for (r, rank) in ranks.iter().enumerate().filter(|_| flow != Flow::Combine) {
            assert_eq!((rank.values[id], rank.deliveries[id]), (result, usize::from(r != owner)));
        }
    }
    ranks
}

fn random_nodes(rng: &mut fastrand::Rng) -> Vec<usize> {
    let (p, nodes) = (rng.usize(1..40), rng.usize(1..12));
    (0..p).map(|_| rng.usize(..nodes)).collect()
}

fn random_shares(rng: &mut fastrand::Rng, p: usize) -> Vec<(usize, usize)> {
    let mut length = || [0, 1, rng.usize(..12), rng.usize(..150)][rng.usize(..4)];
    (0..p).map(|owner| (owner, length())).collect()
}

#[test]
fn one_root_takes_exactly_n_minus_1_plus_q_one_ported_rounds() {
    for p in (2..70usize).chain([1000, 2049, 4096]) {
        let (q, topologies) = (p.next_power_of_two().ilog2() as usize, flat(p));
        for n in [1, 2, q, q + 1, 2 * q + 2] {
            let blocks = Blocks::new([(p / 3, n)].into_iter(), 1, 1);
            for flow in [Flow::Spread, Flow::Combine] {
                let mut used = vec![false; n - 1 + q];
                for topology in &topologies {
                    let plan = Plan::new(topology, &blocks);
                    assert_eq!(plan.rounds(flow).count(), used.len());
                    for (round, used) in plan.rounds(flow).zip(&mut used) {
                        let mut messages = Vec::new();
                        plan.messages(round, &mut messages);
                        let sends =
                            messages.iter().filter(|m| m.direction == Direction::Send).count();
                        assert!(sends <= 1 && messages.len() - sends <= 1);
                        *used |= sends == 1;
                    }
                }
                assert!(!used.contains(&false), "an idle round for p {p}, n {n}");
                verify(&topologies, &[(p / 3, n)], (1, 1), flow, 1 + n % 3, n as u64);
            }
        }
    }
}

#[test]
fn all_roots_take_the_same_rounds_for_a_thousand_ranks() {
    let (p, q, n) = (1025, 11, 2);
    let (topologies, shares): (_, Vec<_>) = (flat(p), (0..p).map(|r| (r, r % 3)).collect());
    let blocks = Blocks::new(shares.iter().copied(), 1, p);
    assert_eq!(Plan::new(&topologies[7], &blocks).rounds(Flow::Spread).count(), n - 1 + q);
    for rank in verify(&topologies, &shares, (1, p), Flow::CombineThenSpread, 2, 1) {
        assert!(rank.log.len() <= 4 * (n - 1 + q), "a round's small blocks share one message");
    }
}

#[test]
fn any_placement_shares_and_window_give_exact_results() {
    let mut rng = fastrand::Rng::with_seed(2);
    for seed in 0..900 {
        let names = random_nodes(&mut rng);
        let topologies = if seed % 4 == 0 { flat(names.len()) } else { topologies(&names) };
        let shares = match rng.usize(..3) {
            0 => vec![(rng.usize(..names.len()), rng.usize(..400))],
            _ => random_shares(&mut rng, names.len()),
        };
        let cut = (rng.usize(1..20), rng.usize(1..60));
        verify(&topologies, &shares, cut, FLOWS[rng.usize(..3)], rng.usize(1..5), seed);
    }
}

#[test]
fn each_block_enters_each_node_once() {
    let mut rng = fastrand::Rng::with_seed(3);
    for seed in 0..100 {
        let names = random_nodes(&mut rng);
        let shares = random_shares(&mut rng, names.len());
        let ranks = verify(&topologies(&names), &shares, (7, 30), Flow::Spread, 2, seed);
        for &node in &names {
            let local = ranks.iter().zip(&names).filter(|&(_, &name)| name == node);
            let entered: usize = (local.flat_map(|(rank, _)| &rank.log))
                .inspect(|m| assert_eq!(m.link == Link::Node, names[m.peer] == node))
                .filter(|m| m.link == Link::Network && m.direction == Direction::Receive)
                .map(|m| m.length)
                .sum();
            let foreign = shares.iter().filter(|share| names[share.0] != node).map(|share| share.1);
            assert_eq!(entered, foreign.sum::<usize>());
        }
    }
}

#[test]
fn partial_results_combine_in_one_order_whatever_the_timing_and_window() {
    let names: Vec<usize> = (0..23).map(|rank| rank % 5).collect();
    let shares: Vec<_> = (0..23).map(|owner| (owner, 9 + owner)).collect();
    let run = |seed: usize| {
        let flow = Flow::CombineThenSpread;
        verify(&topologies(&names), &shares, (4, 16), flow, 1 + seed % 4, seed as u64)
            .remove(0)
            .values
    };
    (1..20).for_each(|seed| assert_eq!(run(seed), run(0)));
}

#[test]
fn the_window_bounds_the_messages_in_flight() {
    for (window, flow) in [1, 3, 8].into_iter().zip(FLOWS) {
        let ranks = verify(&flat(13), &[(5, 500)], (1, 1), flow, window, 4);
        let most = ranks.iter().map(|rank| rank.most_in_flight).max().unwrap();
        assert!(most > window && most <= 9 * window, "{most} for {window}");
    }
}
