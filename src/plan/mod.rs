//! Who sends which blocks to whom, round by round.
//!
//! **Idea.** Every share of the data has an owner, and is broadcast from it along the circulant
//! graph of the *nodes*. A share travels in its owner's *lane*: the ranks that have the owner's
//! position in their nodes. What a lane brings to a node in round i is block i of a second
//! broadcast, on the circulant graph of that node's ranks, which runs one round behind. With one
//! rank a node this is the paper's all-broadcast, and with one share its broadcast. Run backwards,
//! it combines every share at its owner.
//!
//! **Restrictions.** Combining needs a commutative operation.
//!
//! **Cost.** n − 1 + q rounds between nodes and q′ more inside them, where q′ = ⌈log₂ ranks a
//! node⌉. A block enters and leaves each node at most once. For blocks of B bytes, about
//! (n − 1 + q)·α + (m + (q − 1)·B)·β.
//!
//! **Order.** Both ends list a message in the same round and, within it, by link and lane. It
//! depends only on messages of earlier rounds. The engine's freedom from deadlock rests on this.
#![forbid(unsafe_code)]

mod blocks;
mod message;
mod team;
mod topology;

pub use blocks::{Block, Blocks};
pub use message::{Direction, Link, Message, Phase};
pub use team::{Broadcast, Team};
pub use topology::{Placement, Topology};

use message::Outbox;

/// The passes that a collective makes over its plan.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Flow {
    /// From the owners to everybody.
    Spread,
    /// From everybody to the owners.
    Combine,
    /// To the owners and back.
    CombineThenSpread,
}

/// One rank's part in moving some blocks.
pub struct Plan<'a> {
    topology: &'a Topology,
    blocks: &'a Blocks,
    between: Broadcast<'a>,
    within: Broadcast<'a>,
    lanes: Vec<Lane>,
    /// Rounds by which the broadcast inside a node follows the one between nodes.
    lag: usize,
}

/// The shares whose owners have one position in their nodes.
struct Lane {
    position: usize,
    /// This rank, counted from the rank that serves the lane on this node.
    r: usize,
    /// Longest first, so that finished ones are never looked at again.
    sources: Vec<Source>,
}

struct Source {
    share: usize,
    blocks: usize,
    /// This node, counted from the owner's.
    r: usize,
}

impl<'a> Plan<'a> {
    /// Plans the movement of `blocks`, in O(log p) steps for one share and O(p log p) for many.
    pub fn new(topology: &'a Topology, blocks: &'a Blocks) -> Self {
        let (nodes, neighbours, me) = (&topology.nodes, &topology.neighbours, topology.seat);
        let mut sources: Vec<(usize, Source)> = (blocks.owners().enumerate())
            .map(|(share, owner)| {
                let seat = topology.seat_of(owner);
                let r = nodes.count_from(seat.node, me.node);
                (seat.position, Source { share, blocks: blocks.count(share), r })
            })
            .collect();
        sources.sort_by_key(|(position, source)| (*position, std::cmp::Reverse(source.blocks)));

        let mut lanes: Vec<Lane> = Vec::new();
        for (position, source) in sources {
            match lanes.last_mut() {
                Some(lane) if lane.position == position => lane.sources.push(source),
                _ => {
                    let r = neighbours.count_from(position % neighbours.size(), me.position);
                    lanes.push(Lane { position, r, sources: vec![source] });
                }
            }
        }
        let node_roles = lanes.iter().flat_map(|lane| &lane.sources).map(|source| source.r);
        let between = nodes.broadcast(blocks.n(), node_roles);
        let deliveries = between.rounds().max(blocks.n());
        let within = neighbours.broadcast(deliveries, lanes.iter().map(|lane| lane.r));
        let lag = usize::from(between.rounds() > 0 && within.rounds() > 0);
        Self { topology, blocks, between, within, lanes, lag }
    }

    /// The blocks that the plan moves.
    pub fn blocks(&self) -> &'a Blocks {
        self.blocks
    }

    /// How many ranks of this node exchange blocks with other nodes.
    pub fn lanes(&self) -> usize {
        self.lanes.len().min(self.topology.neighbours.size())
    }

    /// The most links that a block crosses between nodes.
    pub fn depth(&self) -> usize {
        self.topology.nodes.q()
    }

    /// The rounds of `flow`, in order. Combining is spreading, reversed.
    pub fn rounds(&self, flow: Flow) -> impl Iterator<Item = (Phase, usize)> + use<> {
        let length = self.between.rounds().max(self.within.rounds() + self.lag);
        let pass =
            |phase, skipped| (0..if flow == skipped { 0 } else { length }).map(move |i| (phase, i));
        pass(Phase::Combine, Flow::Spread).rev().chain(pass(Phase::Spread, Flow::Combine))
    }

    /// Appends this rank's messages of one round to `messages`.
    pub fn messages(&self, (phase, i): (Phase, usize), messages: &mut Vec<Message>) {
        let mut outbox = Outbox::new(self.blocks, phase, messages);
        let (topology, me) = (self.topology, self.topology.seat);
        for direction in [Direction::Receive, Direction::Send] {
            if let Some(round) = self.between.round(i) {
                for lane in self.lanes.iter().filter(|lane| lane.r == 0) {
                    let peer = topology.rank_at(round.peer(direction, me.node), lane.position);
                    let blocks = self.crossing(lane, i, |r| round.block(direction, r));
                    outbox.post(Link::Network, direction, peer, blocks);
                }
            }
            if let Some(round) = i.checked_sub(self.lag).and_then(|i| self.within.round(i)) {
                let peer = topology.rank_at(me.node, round.peer(direction, me.position));
                let blocks = (self.lanes.iter())
                    .filter_map(|lane| Some(self.delivery(lane, round.block(direction, lane.r)?)));
                outbox.post(Link::Node, direction, peer, blocks.flatten());
            }
        }
    }

    /// What `lane` brings to this node in round `i`. The node's own share counts as a block a round.
    fn delivery(&self, lane: &Lane, i: usize) -> impl Iterator<Item = Block> {
        let round = self.between.round(i);
        self.crossing(lane, i, move |r| match r {
            0 => Some(i),
            _ => round.as_ref()?.block(Direction::Receive, r),
        })
    }

    /// The blocks of `lane` that `index` picks in round `i`, given this node's role for each share.
    fn crossing(
        &self,
        lane: &Lane,
        i: usize,
        index: impl Fn(usize) -> Option<usize>,
    ) -> impl Iterator<Item = Block> {
        let oldest = self.between.oldest_block(i);
        (lane.sources.iter().take_while(move |source| source.blocks > oldest))
            .filter_map(move |source| self.blocks.get(source.share, index(source.r)?))
    }
}
