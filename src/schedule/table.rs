//! The schedules of all processors, as the all-roots algorithms need them.

use super::{Skips, receive};

/// Every processor's schedule, in p·q bytes and O(p log p) steps.
///
/// In a broadcast from root j, processor r follows the entries of (r − j) mod p.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Table {
    skips: Skips,
    receive: Vec<i8>,
}

impl Table {
    /// Computes the table.
    pub fn new(skips: &Skips) -> Self {
        let mut rows = Vec::with_capacity(skips.p() * skips.q());
        for (r, b) in skips.baseblocks().into_iter().enumerate() {
            rows.extend_from_slice(&receive::row(skips, r, b.into(), skips.q()).0[..skips.q()]);
        }
        Self { skips: skips.clone(), receive: rows }
    }

    /// The block that `r` receives in round `k`, for `r` < p and `k` < q.
    pub fn receive(&self, r: usize, k: usize) -> i8 {
        self.receive[r * self.skips.q() + k]
    }

    /// The block that `r` sends in round `k`, for `r` < p and `k` < q.
    pub fn send(&self, r: usize, k: usize) -> i8 {
        self.receive(self.skips.to(r, k), k)
    }
}
