//! The paper's n-block broadcast on one circulant graph.

use once_cell::sync::OnceCell;

use super::Direction;
use crate::schedule::{Schedule, Skips, Table};

/// Processors on a circulant graph: the nodes of a job, or the ranks of a node.
pub struct Team {
    skips: Skips,
    table: OnceCell<Table>,
}

impl Team {
    /// The team on the graph of `skips`.
    pub fn new(skips: Skips) -> Self {
        Self { skips, table: OnceCell::new() }
    }

    pub(super) fn size(&self) -> usize {
        self.skips.p()
    }

    pub(super) fn q(&self) -> usize {
        self.skips.q()
    }

    /// The number of `member` in a broadcast from `root`.
    pub fn count_from(&self, root: usize, member: usize) -> usize {
        (member + self.size() - root) % self.size()
    }

    pub(super) fn heap_bytes(&self) -> usize {
        self.table.get().map_or(0, |_| self.size() * self.skips.q())
    }

    /// Broadcasts of `n` blocks, in which this processor has the numbers `roles`.
    pub fn broadcast(&self, n: usize, mut roles: impl Iterator<Item = usize>) -> Broadcast<'_> {
        let first = roles.next().unwrap_or(0);
        let schedules = if roles.all(|r| r == first) {
            Schedules::One(Schedule::new(&self.skips, first))
        } else {
            Schedules::All(self.table.get_or_init(|| Table::new(&self.skips)))
        };
        Broadcast { skips: &self.skips, schedules, n }
    }
}

enum Schedules<'a> {
    One(Schedule),
    All(&'a Table),
}

/// Simultaneous broadcasts of n blocks each.
pub struct Broadcast<'a> {
    skips: &'a Skips,
    schedules: Schedules<'a>,
    n: usize,
}

impl Broadcast<'_> {
    /// n − 1 + q, or none if there is no block or nobody to send it to.
    pub fn rounds(&self) -> usize {
        let q = self.skips.q();
        if q == 0 || self.n == 0 { 0 } else { self.n - 1 + q }
    }

    /// Round `i`, counted from the first one with real messages.
    pub fn round(&self, i: usize) -> Option<Round<'_>> {
        (i < self.rounds()).then(|| {
            // x virtual rounds come first, so that the last round ends a phase.
            let q = self.skips.q();
            let x = (q - (self.n - 1) % q) % q;
            Round { broadcast: self, i, k: (i + x) % q }
        })
    }

    /// No block below this one moves in round `i` or later.
    pub(super) fn oldest_block(&self, i: usize) -> usize {
        i.saturating_sub(2 * self.skips.q())
    }
}

/// One round of a [`Broadcast`].
pub struct Round<'a> {
    broadcast: &'a Broadcast<'a>,
    i: usize,
    k: usize,
}

impl Round<'_> {
    /// Whom `member` sends to or receives from, whatever the root.
    pub fn peer(&self, direction: Direction, member: usize) -> usize {
        match direction {
            Direction::Send => self.broadcast.skips.to(member, self.k),
            Direction::Receive => self.broadcast.skips.from(member, self.k),
        }
    }

    /// The block that the processor with role `r` sends or receives, if any.
    pub fn block(&self, direction: Direction, r: usize) -> Option<usize> {
        let Broadcast { skips, schedules, n } = self.broadcast;
        let receiver = if direction == Direction::Send { skips.to(r, self.k) } else { r };
        if receiver == 0 {
            return None;
        }
        let entry = match (schedules, direction) {
            (Schedules::All(table), _) => table.receive(receiver, self.k),
            (Schedules::One(own), Direction::Send) => own.send()[self.k],
            (Schedules::One(own), Direction::Receive) => own.receive()[self.k],
        };
        let block = self.i.checked_add_signed(isize::from(entry) - self.k.cast_signed())?;
        Some(block.min(n - 1))
    }
}
