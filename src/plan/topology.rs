//! Which ranks share a node.

use std::collections::HashMap;
use std::hash::Hash;
use std::sync::Arc;

use super::Team;
use crate::schedule::Skips;

/// Where a rank is. Nodes are numbered by their first ranks, positions in rank order.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Seat {
    pub node: usize,
    pub position: usize,
}

/// The ranks of a communicator, grouped by node.
pub struct Placement {
    seats: Vec<Seat>,
    members: Vec<Vec<usize>>,
}

impl Placement {
    /// Groups ranks with equal `names`, of which there is one a rank.
    pub fn new<Name: Eq + Hash>(names: impl Iterator<Item = Name>) -> Self {
        let mut numbers = HashMap::new();
        let mut members: Vec<Vec<usize>> = Vec::new();
        let seat = |(rank, name)| {
            let node = *numbers.entry(name).or_insert_with(|| {
                members.push(Vec::with_capacity(1));
                members.len() - 1
            });
            members[node].push(rank);
            Seat { node, position: members[node].len() - 1 }
        };
        Self { seats: names.enumerate().map(seat).collect(), members }
    }

    /// The number of ranks on each node.
    pub fn node_sizes(&self) -> impl ExactSizeIterator<Item = usize> {
        self.members.iter().map(Vec::len)
    }

    /// The memory that this holds.
    pub fn heap_bytes(&self) -> usize {
        let ranks: usize = self.members.iter().map(Vec::capacity).sum();
        size_of_val(&self.seats[..]) + size_of_val(&self.members[..]) + ranks * size_of::<usize>()
    }
}

/// One rank's view of the two circulant graphs that a plan runs on, with their cached schedules.
pub struct Topology {
    /// `None` makes every rank a node of its own.
    placement: Option<Arc<Placement>>,
    pub(super) seat: Seat,
    pub(super) nodes: Team,
    pub(super) neighbours: Team,
}

fn team(size: usize) -> Team {
    Team::new(Skips::new(size).expect("a communicator has 1 to 2³¹ − 1 ranks"))
}

impl Topology {
    /// `rank` of `p`, ignoring nodes.
    pub fn flat(p: usize, rank: usize) -> Self {
        let seat = Seat { node: rank, position: 0 };
        Self { placement: None, seat, nodes: team(p), neighbours: team(1) }
    }

    /// `rank` among the nodes of `placement`.
    pub fn hierarchical(placement: Arc<Placement>, rank: usize) -> Self {
        let seat = placement.seats[rank];
        let nodes = team(placement.members.len());
        let neighbours = team(placement.members[seat.node].len());
        Self { placement: Some(placement), seat, nodes, neighbours }
    }

    /// The memory that the cached schedules hold.
    pub fn heap_bytes(&self) -> usize {
        self.nodes.heap_bytes() + self.neighbours.heap_bytes()
    }

    pub(super) fn seat_of(&self, rank: usize) -> Seat {
        self.placement.as_ref().map_or(Seat { node: rank, position: 0 }, |all| all.seats[rank])
    }

    /// The rank at `position` of `node`. Positions wrap, so a small node's ranks serve several lanes.
    pub(super) fn rank_at(&self, node: usize, position: usize) -> usize {
        self.placement.as_ref().map_or(node, |all| {
            let members = &all.members[node];
            members[position % members.len()]
        })
    }
}
