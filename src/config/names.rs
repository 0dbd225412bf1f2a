//! The things that settings choose between, and their names.

/// Declares an enumeration whose values users name.
macro_rules! named {
    ($(#[$doc:meta])* $type:ident { $($(#[$variant_doc:meta])* $variant:ident = $name:literal,)* }) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum $type {
            $($(#[$variant_doc])* $variant,)*
        }

        impl $type {
            /// Every value, in order.
            pub const ALL: [Self; [$($name),*].len()] = [$(Self::$variant),*];

            /// The name that users write.
            pub fn name(self) -> &'static str {
                [$($name),*][self as usize]
            }
        }

        impl std::str::FromStr for $type {
            /// What is accepted.
            type Err = String;

            fn from_str(text: &str) -> Result<Self, String> {
                let text = text.trim().to_ascii_lowercase().replace('-', "_");
                let text = text.strip_prefix("mpi_").unwrap_or(&text);
                (Self::ALL.into_iter().find(|value| value.name() == text))
                    .ok_or_else(|| format!("one of {}", [$($name),*].join(", ")))
            }
        }
    };
}

named! {
    /// The collectives that the library replaces.
    Collective {
        /// `MPI_Bcast`.
        Bcast = "bcast",
        /// `MPI_Reduce`.
        Reduce = "reduce",
        /// `MPI_Allreduce`.
        Allreduce = "allreduce",
        /// `MPI_Allgather`.
        Allgather = "allgather",
        /// `MPI_Allgatherv`.
        Allgatherv = "allgatherv",
        /// `MPI_Reduce_scatter_block`.
        ReduceScatterBlock = "reduce_scatter_block",
        /// `MPI_Reduce_scatter`.
        ReduceScatter = "reduce_scatter",
    }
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

named! {
    /// Who runs a collective.
    Algorithm {
        /// Whichever of the others the cost model favours.
        Auto = "auto",
        /// The MPI.
        Native = "native",
        /// The circulant graph of the ranks.
        Flat = "flat",
        /// The circulant graph of the nodes, and one inside each node.
        Hierarchical = "hierarchical",
    }
}

named! {
    /// How the data is shared among the ranks.
    Pattern {
        /// About equally.
        Regular = "regular",
        /// Neither of the others.
        Irregular = "irregular",
        /// One rank has nearly all.
        Degenerate = "degenerate",
    }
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
