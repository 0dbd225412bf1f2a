//! The things that settings choose between, and their names.

use strum::{EnumCount, IntoStaticStr, VariantArray};

use crate::units::bare;

/// An enumeration whose values users name.
pub trait Named: VariantArray + Copy + Into<&'static str> {
    /// The name that users write.
    fn name(self) -> &'static str {
        self.into()
    }

    /// All the names, in words.
    fn choices() -> String {
        let names: Vec<&str> = Self::VARIANTS.iter().map(|value| value.name()).collect();
        format!("one of {}", names.join(", "))
    }

    /// The value that `text` names, or else [`Self::choices`].
    fn parse(text: &str) -> Result<Self, String> {
        let text = bare(text).to_ascii_lowercase().replace('-', "_");
        let text = text.strip_prefix("mpi_").unwrap_or(&text);
        Self::VARIANTS.iter().copied().find(|value| value.name() == text).ok_or_else(Self::choices)
    }
}

impl<T: VariantArray + Copy + Into<&'static str>> Named for T {}

/// The collectives that the library replaces.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, EnumCount, IntoStaticStr, VariantArray,
)]
#[strum(serialize_all = "snake_case")]
#[expect(missing_docs, reason = "MPI's own names")]
pub enum Collective {
    Bcast,
    Reduce,
    Allreduce,
    Allgather,
    Allgatherv,
    ReduceScatterBlock,
    ReduceScatter,
}

impl Collective {
    /// The name of the C function.
    pub fn function(self) -> String {
        let (first, rest) = self.name().split_at(1);
        format!("MPI_{}{rest}", first.to_uppercase())
    }

    /// Whether it has a root.
    pub fn is_rooted(self) -> bool {
        matches!(self, Self::Bcast | Self::Reduce)
    }

    /// Whether it has an operation.
    pub fn is_reduction(self) -> bool {
        !matches!(self, Self::Bcast | Self::Allgather | Self::Allgatherv)
    }

    /// Whether it has an array of counts.
    pub fn has_counts(self) -> bool {
        matches!(self, Self::Allgatherv | Self::ReduceScatter)
    }
}

/// Who runs a collective.
#[derive(Clone, Copy, Debug, PartialEq, Eq, IntoStaticStr, VariantArray)]
#[strum(serialize_all = "snake_case")]
pub enum Algorithm {
    /// Whichever of the others the cost model favours.
    Auto,
    /// The MPI.
    Native,
    /// The circulant graph of the ranks.
    Flat,
    /// The circulant graph of the nodes, and one inside each node.
    Hierarchical,
}

/// How the data is shared among the ranks.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, IntoStaticStr, VariantArray)]
#[strum(serialize_all = "snake_case")]
pub enum Pattern {
    /// About equally.
    Regular,
    /// Neither of the others.
    Irregular,
    /// One rank has nearly all.
    Degenerate,
}

impl Pattern {
    /// The pattern of `total` bytes on `p` ranks, of which one has `largest`.
    pub fn of(total: usize, largest: usize, p: usize) -> Self {
        let mean = total.div_ceil(p);
        if largest <= mean + mean / 4 {
            Self::Regular
        } else if largest > total - total / 4 {
            Self::Degenerate
        } else {
            Self::Irregular
        }
    }
}
