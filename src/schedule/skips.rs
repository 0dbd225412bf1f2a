//! The circulant graph and its baseblocks.

/// The skips of the circulant graph on p processors: p halved again and again, rounding up.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Skips {
    /// Entries past skip\[q\] = p are `usize::MAX`, which ends the receive schedule's search.
    pub(super) skip: [usize; 33],
    q: usize,
}

impl Skips {
    /// The largest p, which is also the largest size of an MPI communicator.
    pub const MAX_PROCESSORS: usize = (1 << 31) - 1;

    /// The graph on `p` processors, or `None` unless 1 ≤ `p` ≤ [`Self::MAX_PROCESSORS`].
    pub fn new(p: usize) -> Option<Self> {
        if !(1..=Self::MAX_PROCESSORS).contains(&p) {
            return None;
        }
        let q = p.next_power_of_two().trailing_zeros() as usize;
        let mut skip = [usize::MAX; 33];
        skip[q] = p;
        for k in (0..q).rev() {
            skip[k] = skip[k + 1].div_ceil(2);
        }
        Some(Self { skip, q })
    }

    /// The number of processors.
    pub fn p(&self) -> usize {
        self.skip[self.q]
    }

    /// ⌈log₂ p⌉.
    pub fn q(&self) -> usize {
        self.q
    }

    /// skip\[0\] = 1 up to skip\[q\] = p.
    pub fn as_slice(&self) -> &[usize] {
        &self.skip[..=self.q]
    }

    /// The processor that `r` sends to in round `k`, for `r` < p and `k` < q.
    pub fn to(&self, r: usize, k: usize) -> usize {
        self.wrap(r + self.skip[k])
    }

    /// The processor that `r` receives from in round `k`, for `r` < p and `k` < q.
    pub fn from(&self, r: usize, k: usize) -> usize {
        self.wrap(r + self.p() - self.skip[k])
    }

    fn wrap(&self, r: usize) -> usize {
        r.checked_sub(self.p()).unwrap_or(r)
    }

    /// The smallest skip index on the greedy path from the root to `r`; q for the root itself.
    ///
    /// # Panics
    /// If `r` ≥ p.
    pub fn baseblock(&self, r: usize) -> usize {
        assert!(r < self.p(), "processor {r} is not one of {}", self.p());
        let mut rest = r;
        for (k, &skip) in self.skip[..self.q].iter().enumerate().rev() {
            if rest == skip {
                return k;
            }
            rest = rest.checked_sub(skip).unwrap_or(rest);
        }
        self.q
    }

    /// Every processor's baseblock, in O(p) steps.
    pub fn baseblocks(&self) -> Vec<u8> {
        let mut list = Vec::with_capacity(self.p());
        list.push(0);
        for k in 0..self.q {
            list.extend_from_within(..self.skip[k + 1] - self.skip[k]);
            list[0] += 1;
        }
        list
    }
}
