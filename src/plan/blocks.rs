//! How the data is cut. Lengths are in *units*: bytes to spread, whole elements to combine.

use std::ops::Range;

/// A block of one share.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Block {
    /// The share's index, in the order given to [`Blocks::new`].
    pub share: usize,
    /// A number below [`Blocks::total`] that no other block has.
    pub id: usize,
}

struct Share {
    owner: usize,
    length: usize,
    ids: Range<usize>,
}

/// Shares of the data, each cut into blocks of one length and a shorter last one.
pub struct Blocks {
    shares: Vec<Share>,
    length: usize,
    /// The most units that small blocks are packed into.
    bundle: usize,
    n: usize,
}

impl Blocks {
    /// Cuts `shares` (owner and length) into blocks of `length`, for messages of about `bundle`.
    pub fn new(shares: impl Iterator<Item = (usize, usize)>, length: usize, bundle: usize) -> Self {
        let mut next = 0;
        let cut = |(owner, units): (usize, usize)| {
            let first = next;
            next += units.div_ceil(length);
            Share { owner, length: units, ids: first..next }
        };
        let shares: Vec<Share> = shares.map(cut).collect();
        let n = shares.iter().map(|share| share.ids.len()).max().unwrap_or(0);
        Self { shares, length, bundle, n }
    }

    /// The blocks of the longest share.
    pub fn n(&self) -> usize {
        self.n
    }

    /// The blocks of all shares.
    pub fn total(&self) -> usize {
        self.shares.last().map_or(0, |share| share.ids.end)
    }

    /// The units of `block`, within its share.
    pub fn range(&self, block: Block) -> Range<usize> {
        let share = &self.shares[block.share];
        let start = (block.id - share.ids.start) * self.length;
        start..share.length.min(start + self.length)
    }

    /// Whether a block of `length` may join small blocks of `packed` units in one message.
    ///
    /// A block is small if four of its kind fit. Larger ones go alone, which needs no copy.
    pub(super) fn packs(&self, length: usize, packed: usize) -> bool {
        length <= self.bundle / 4 && packed + length <= self.bundle
    }

    /// The owner of each share.
    pub fn owners(&self) -> impl ExactSizeIterator<Item = usize> {
        self.shares.iter().map(|share| share.owner)
    }

    /// The rank that `block` starts from, or is combined at.
    pub fn owner(&self, block: Block) -> usize {
        self.shares[block.share].owner
    }

    pub(super) fn count(&self, share: usize) -> usize {
        self.shares[share].ids.len()
    }

    pub(super) fn get(&self, share: usize, index: usize) -> Option<Block> {
        Some(Block { share, id: self.shares[share].ids.clone().nth(index)? })
    }
}
