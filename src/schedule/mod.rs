//! Broadcast schedules on circulant graphs, in O(log p) steps a processor.
//!
//! These are the algorithms of Jesper Larsson Träff, *Optimal Broadcast Schedules in Logarithmic
//! Time with Applications to Broadcast, All-Broadcast, Reduction and All-Reduction* (2024). The
//! whole crate keeps the paper's symbols:
//!
//! | Symbol | Meaning |
//! |---|---|
//! | p | processors |
//! | q | ⌈log₂ p⌉, the rounds of one phase |
//! | r | a processor, counted from the root (r = 0) |
//! | k | a round within a phase, 0 ≤ k < q |
//! | skip\[k\] | in round k, r sends to r + skip\[k\] and receives from r − skip\[k\], modulo p |
//! | b | r's baseblock, the first block that it receives |
//! | n | blocks to broadcast, which takes n − 1 + q rounds |
//! | m | bytes in all the blocks |
//! | α, β | the time to start a message, and to move a byte |
//!
//! A schedule names the block to receive and to send in each round of the first phase. Every later
//! phase adds q to these numbers, and a negative number means no block.
//!
//! ```
//! use circulant_mpi::schedule::{Schedule, Skips, check};
//!
//! let skips = Skips::new(9).unwrap();
//! assert_eq!(skips.as_slice(), [1, 2, 3, 5, 9]);
//!
//! let schedule = Schedule::new(&skips, 4);
//! assert_eq!(schedule.receive(), [-2, -3, 0, -1]);
//! assert_eq!(schedule.send(), [-4, -2, -2, -4]);
//! assert!(check(&skips).is_ok());
//! ```
#![forbid(unsafe_code)]

mod check;
mod receive;
mod send;
mod skips;
mod table;
#[cfg(test)]
mod tests;

pub use check::{Condition, Fault, check, check_processor};
pub use skips::Skips;
pub use table::Table;

/// One block number for each round of a phase, with room for any q.
type Row = [i8; 32];

/// What one processor receives and sends in each round. Uses no heap.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Schedule {
    receive: Row,
    send: Row,
    q: usize,
    baseblock: usize,
    recursive_calls: usize,
    violations: usize,
}

impl Schedule {
    /// The schedule of processor `r` in a broadcast from processor 0, in O(log p) steps.
    ///
    /// # Panics
    /// If `r` ≥ p.
    pub fn new(skips: &Skips, r: usize) -> Self {
        let baseblock = skips.baseblock(r);
        let (receive, recursive_calls) = receive::row(skips, r, baseblock, skips.q());
        let (send, violations) = send::row(skips, r, baseblock);
        Self { receive, send, q: skips.q(), baseblock, recursive_calls, violations }
    }

    /// The paper's `recvblock`: q block numbers. The root's are never used, as it has every block.
    pub fn receive(&self) -> &[i8] {
        &self.receive[..self.q]
    }

    /// The paper's `sendblock`: q block numbers.
    pub fn send(&self) -> &[i8] {
        &self.send[..self.q]
    }

    /// The baseblock; q for the root, which has none.
    pub fn baseblock(&self) -> usize {
        self.baseblock
    }

    /// How often the search for the receive schedule called itself: at most q − 1.
    pub fn recursive_calls(&self) -> usize {
        self.recursive_calls
    }

    /// How many send blocks were taken from a neighbour's receive schedule: at most four.
    pub fn violations(&self) -> usize {
        self.violations
    }
}

/// A skip index, or q itself, as a block number.
#[expect(clippy::cast_possible_truncation, reason = "no index exceeds 31")]
const fn block(index: usize) -> i8 {
    index as i8
}
