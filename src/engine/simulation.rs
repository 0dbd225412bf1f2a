//! Many ranks in one process, on a network where every send waits for its receive.

use std::collections::{HashMap, VecDeque};
use std::convert::Infallible;
use std::sync::Arc;

use super::{Engine, Id, Transport};
use crate::plan::{Blocks, Direction, Flow, Message, Phase, Placement, Plan, Topology};

/// A block's content: who contributed, and in which order.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Value {
    pub contributions: usize,
    pub sum: u64,
    pub order: u64,
}

impl Value {
    pub fn of(rank: usize, id: usize) -> Self {
        let sum = fastrand::Rng::with_seed((rank << 32 | id) as u64).u64(..);
        Self { contributions: 1, sum, order: sum }
    }

    fn absorb(&mut self, other: Self) {
        self.contributions += other.contributions;
        self.sum = self.sum.wrapping_add(other.sum);
        self.order = self.order.wrapping_mul(31).rotate_left(7) ^ other.order;
    }
}

/// A rank's blocks, and what happened to them.
#[derive(Default)]
pub struct Rank {
    pub values: Vec<Value>,
    /// How often each block came as final data.
    pub deliveries: Vec<usize>,
    /// Every message that it started.
    pub log: Vec<Message>,
    pub most_in_flight: usize,
    in_flight: usize,
    outgoing: Vec<(Id, Message, Vec<Value>)>,
    arrived: Vec<(Id, Vec<Value>)>,
}

impl Transport for Rank {
    type Transfer = Id;
    type Error = Infallible;

    fn start(&mut self, id: Id, message: &Message, _: bool) -> Result<Id, Infallible> {
        let payload = message.blocks.iter().map(|block| self.values[block.id]).collect();
        self.outgoing.push((id, message.clone(), payload));
        self.log.push(message.clone());
        self.in_flight += 1;
        self.most_in_flight = self.most_in_flight.max(self.in_flight);
        Ok(id)
    }

    fn wait(&mut self) -> Result<Id, Infallible> {
        unreachable!("the simulation completes messages itself")
    }

    fn finish(&mut self, message: &Message, id: Id) {
        self.in_flight -= 1;
        if message.direction == Direction::Send {
            return;
        }
        let index = self.arrived.iter().position(|arrival| arrival.0 == id).unwrap();
        for (block, value) in message.blocks.iter().zip(self.arrived.swap_remove(index).1) {
            match message.phase {
                Phase::Combine => self.values[block.id].absorb(value),
                Phase::Spread => {
                    self.values[block.id] = value;
                    self.deliveries[block.id] += 1;
                }
            }
        }
    }
}

/// Every rank's topology, for ranks on the nodes `names`.
pub fn topologies(names: &[usize]) -> Vec<Topology> {
    let placement = Arc::new(Placement::new(names.iter()));
    (0..names.len()).map(|rank| Topology::hierarchical(placement.clone(), rank)).collect()
}

/// Runs all ranks to the end, completing messages in an order drawn from `seed`.
pub fn simulate(
    topologies: &[Topology],
    blocks: &Blocks,
    flow: Flow,
    window: usize,
    seed: u64,
) -> Vec<Rank> {
    let mut rng = fastrand::Rng::with_seed(seed);
    let plans: Vec<_> = topologies.iter().map(|topology| Plan::new(topology, blocks)).collect();
    let mut engines: Vec<_> =
        plans.iter().map(|plan| Engine::new(plan, plan.rounds(flow), window)).collect();
    let mut ranks: Vec<_> = (0..plans.len())
        .map(|rank| Rank {
            values: (0..blocks.total()).map(|id| Value::of(rank, id)).collect(),
            deliveries: vec![0; blocks.total()],
            ..Rank::default()
        })
        .collect();

    // Between two ranks, sends match receives in the order in which both were started.
    let mut unmatched: HashMap<_, VecDeque<(Id, Message, Vec<Value>)>> = HashMap::new();
    let mut events: Vec<(usize, Option<Id>)> = (0..ranks.len()).map(|rank| (rank, None)).collect();
    let mut busy = vec![true; ranks.len()];
    while !events.is_empty() {
        let (rank, completed) = events.swap_remove(rng.usize(..events.len()));
        if let Some(id) = completed {
            engines[rank].complete(id);
        }
        let Ok(remaining) = engines[rank].advance(&mut ranks[rank]);
        busy[rank] = remaining;
        for ours in std::mem::take(&mut ranks[rank].outgoing) {
            let (peer, sending) = (ours.1.peer, ours.1.direction == Direction::Send);
            let Some(theirs) =
                unmatched.get_mut(&(peer, rank, !sending)).and_then(VecDeque::pop_front)
            else {
                unmatched.entry((rank, peer, sending)).or_default().push_back(ours);
                continue;
            };
            assert_eq!((ours.1.phase, &ours.1.blocks), (theirs.1.phase, &theirs.1.blocks));
            events.extend([(rank, Some(ours.0)), (peer, Some(theirs.0))]);
            match sending {
                true => ranks[peer].arrived.push((theirs.0, ours.2)),
                false => ranks[rank].arrived.push((ours.0, theirs.2)),
            }
        }
    }
    assert!(!busy.contains(&true), "deadlock");
    ranks
}
