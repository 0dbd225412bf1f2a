//! The send schedule: the paper's `sendschedule`.
//!
//! Going down from round q − 1, the processor has a virtual index below a bound e. In the lower
//! part (below skip\[k\]) it repeats the block c of the round after; in the upper part it sends
//! k − q. Where an odd skip breaks this pattern (a *violation*), the receiver's schedule decides.
//!
//! Round 1 departs from the paper, with the same result. There, only a processor with b = 0 is in
//! doubt, and it holds just two blocks: c and its baseblock. The receiver takes the baseblock when
//! its search sees no other processor (skip\[2\] = 3), unless that is its own baseblock too.
//! Deciding this directly keeps the bound of four violations, which the paper's pseudocode exceeds
//! from p = 2²⁸ + 1 on.

use super::{Row, Skips, block, receive};

/// The send blocks of processor `r` with baseblock `b`, and the number of violations.
pub(super) fn row(skips: &Skips, r: usize, b: usize) -> (Row, usize) {
    if r == 0 {
        return (std::array::from_fn(block), 0);
    }
    let (q, skip) = (skips.q(), &skips.skip);
    let (mut index, mut c, mut e) = (r, block(b), skips.p());
    let mut row = [0; 32];
    let mut violations = 0;
    for k in (1..q).rev() {
        let regular;
        if index < skip[k] {
            regular = index + skip[k] < e || e < skip[k - 1] || (k == 1 && b > 0);
            e = e.min(skip[k]);
        } else {
            c = block(k) - block(q);
            regular =
                k == 1 || index > skip[k] || e - skip[k] < skip[k - 1] || index + skip[k] <= e;
            index -= skip[k];
            e -= skip[k];
        }
        row[k] = c;
        if !regular {
            let to = skips.to(r, k);
            let to_baseblock = skips.baseblock(to);
            if k > 1 {
                violations += 1;
                row[k] = receive::row(skips, to, to_baseblock, k + 1).0[k];
            } else if skip[2] == 3 && to_baseblock != 0 {
                row[k] = -block(q);
            }
        }
    }
    row[0] = block(b) - block(q);
    (row, violations)
}
