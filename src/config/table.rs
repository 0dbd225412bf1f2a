//! The option table, which feeds parsing, warnings, the tool's flags and the manual.

use super::Collective;
use super::value::Kind;

/// The most blocks that a call's data is cut into, beside one more for each rank.
pub const MOST_BLOCKS: usize = 1 << 16;

const GIB: usize = 1 << 30;

/// An option, by its index in [`TABLE`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[expect(missing_docs, reason = "the table has the help texts")]
pub enum Key {
    Algorithm,
    MinSize,
    BlockSize,
    Blocks,
    MaxBlockSize,
    FactorF,
    FactorG,
    Window,
    // From here on, options hold for the whole job.
    TuningFile,
    HostBuffers,
    NodeMap,
    Report,
    Compare,
    Log,
}

impl Key {
    /// Its entry in the table.
    pub fn spec(self) -> &'static Spec {
        &TABLE[self as usize]
    }
}

/// One option.
#[derive(Debug)]
pub struct Spec {
    /// Its index.
    pub key: Key,
    /// The variable's name after `CIRCULANT_`.
    pub name: &'static str,
    pub(super) kind: Kind,
    /// The default as a user would write it; empty for none.
    pub default: &'static str,
    /// What it means.
    pub help: &'static str,
}

impl Spec {
    /// Whether each collective, and a tuning rule, may have its own value.
    pub fn is_per_collective(&self) -> bool {
        self.key < Key::TuningFile
    }

    /// Whether it is only on or off.
    pub fn is_switch(&self) -> bool {
        matches!(self.kind, Kind::Switch)
    }

    /// The name of the variable, for all collectives or for one.
    pub fn variable(&self, collective: Option<Collective>) -> String {
        match collective {
            Some(collective) => {
                format!("CIRCULANT_{}_{}", collective.name().to_uppercase(), self.name)
            }
            None => format!("CIRCULANT_{}", self.name),
        }
    }

    /// The values that it accepts, in words.
    pub fn accepts(&self) -> String {
        self.kind.accepts()
    }

    /// Whether `text` is such a value.
    pub fn takes(&self, text: &str) -> bool {
        self.kind.parse(text).is_ok()
    }
}

/// Every option.
pub const TABLE: [Spec; 14] = [
    Spec {
        key: Key::Algorithm,
        name: "ALGORITHM",
        kind: Kind::Algorithm,
        default: "auto",
        help: "Who runs a call. auto takes it where the cost model says that we win; flat and hierarchical take every call that they can, whatever its size.",
    },
    Spec {
        key: Key::MinSize,
        name: "MIN_SIZE",
        kind: Kind::Size { least: 0, most: usize::MAX, auto: false },
        default: "128KiB",
        help: "Under auto, a call whose whole vector is smaller goes native at once.",
    },
    Spec {
        key: Key::BlockSize,
        name: "BLOCK_SIZE",
        kind: Kind::Size { least: 1, most: GIB, auto: true },
        default: "auto",
        help: "The bytes in a block. auto follows the square-root rules.",
    },
    Spec {
        key: Key::Blocks,
        name: "BLOCKS",
        kind: Kind::Count { most: MOST_BLOCKS, auto: true },
        default: "auto",
        help: "A fixed number of blocks for the largest share, in place of a block size.",
    },
    Spec {
        key: Key::MaxBlockSize,
        name: "MAX_BLOCK_SIZE",
        kind: Kind::Size { least: 1, most: GIB, auto: false },
        default: "32KiB",
        help: "The largest block that the square-root rules give between nodes, and the largest message that small blocks are packed into.",
    },
    Spec {
        key: Key::FactorF,
        name: "FACTOR_F",
        kind: Kind::Factor,
        default: "18",
        help: "F in the rule for Bcast and Reduce: blocks of F·√(m/q) bytes.",
    },
    Spec {
        key: Key::FactorG,
        name: "FACTOR_G",
        kind: Kind::Factor,
        default: "18",
        help: "G in the rule for the other collectives: √(m·q)/G blocks, scaled down the more equal the shares are.",
    },
    Spec {
        key: Key::Window,
        name: "WINDOW",
        kind: Kind::Count { most: 64, auto: false },
        default: "8",
        help: "The sends that a rank keeps in flight. How far it runs ahead grows in proportion.",
    },
    Spec {
        key: Key::TuningFile,
        name: "TUNING_FILE",
        kind: Kind::Path,
        default: "",
        help: "A file of rules from circulant tune. Only rank 0 reads it, and variables override it.",
    },
    Spec {
        key: Key::HostBuffers,
        name: "HOST_BUFFERS",
        kind: Kind::Switch,
        default: "0",
        help: "Declares that no buffer of a collective is in a GPU's memory, so that calls are taken even if the MPI accepts such buffers.",
    },
    Spec {
        key: Key::NodeMap,
        name: "NODE_MAP",
        kind: Kind::Names,
        default: "",
        help: "The node of each rank in place of its host name, repeated if there are more ranks than names.",
    },
    Spec {
        key: Key::Report,
        name: "REPORT",
        kind: Kind::Report,
        default: "0",
        help: "At the end of the job, 1 prints what ran where on stderr, and a file name writes it as JSON.",
    },
    Spec {
        key: Key::Compare,
        name: "COMPARE",
        kind: Kind::Switch,
        default: "0",
        help: "Runs each call that we would take both ways, gives the program the native result, and reports mismatches and the time that would be saved.",
    },
    Spec {
        key: Key::Log,
        name: "LOG",
        kind: Kind::Filter,
        default: "",
        help: "What each rank logs on stderr. debug shows every decision.",
    },
];
