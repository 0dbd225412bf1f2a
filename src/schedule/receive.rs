//! The receive schedule: the paper's `recvschedule` and `allblocks`.
//!
//! For each round k, a depth-first search finds a path of skips from the root to a processor
//! between skip\[k\] and skip\[k + 1\] behind p + r. The path's last skip index is the block of that
//! round, and is not used again. Where the paper keeps positions r′, a linked list of unused
//! indices and the call stack, this keeps the distance p + r − r′ and two bit sets.

use super::{Row, Skips, block};

/// A set of skip indices. The largest index has the lowest bit, which is the quickest to find.
type Indices = u32;

const fn only(e: usize) -> Indices {
    1 << (31 - e)
}

/// The blocks that processor `r` with baseblock `b` receives in the first `rounds` rounds, and the
/// number of recursive calls that `allblocks` makes for them.
#[inline]
pub(super) fn row(skips: &Skips, r: usize, b: usize, rounds: usize) -> (Row, usize) {
    let (q, skip) = (skips.q(), &skips.skip);
    let mut unused = (Indices::MAX << (31 - q)) & !only(b);
    // The current path, its distance, and the indices that may extend it.
    let (mut path, mut distance, mut candidates): (Indices, _, _) = (0, skips.p() + r, unused);
    // The distance of the last accepted path, which the next must exceed.
    let mut accepted = 0;
    let (mut row, mut k, mut calls) = ([0; 32], 0, 0);
    while k < rounds {
        let (near, far) = (skip[k].max(accepted + 1), skip[k + 1]);
        let e = loop {
            if candidates == 0 || distance < far {
                // Nothing extends the path: it is accepted itself, if its start is far enough.
                let last = path.leading_zeros() as usize;
                path &= !only(last);
                distance += skip[last];
                if distance >= far {
                    break last;
                }
                continue;
            }
            let e = 31 - candidates.trailing_zeros() as usize;
            candidates &= candidates - 1;
            if distance >= skip[e] + far {
                path |= only(e);
                distance -= skip[e];
                calls += 1;
            } else if distance >= skip[e] + near {
                break e;
            }
        };
        // Index q is the path through the root, which brings the baseblock; others are a phase old.
        row[k] = if e == q { block(b) } else { block(e) - block(q) };
        accepted = distance - skip[e];
        unused &= !only(e);
        candidates = unused & !(Indices::MAX >> e);
        k += 1;
    }
    (row, calls)
}
