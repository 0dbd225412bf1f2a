//! Why a call goes to the MPI.

macro_rules! reasons {
    ($($reason:ident = $name:literal: $meaning:literal,)*) => {
        /// Why a call goes native.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Reason {
            $(#[doc = $meaning] $reason,)*
        }

        impl Reason {
            /// Every reason, in order.
            pub const ALL: [Self; [$($name),*].len()] = [$(Self::$reason),*];

            /// The key in the JSON report.
            pub fn name(self) -> &'static str {
                [$($name),*][self as usize]
            }

            /// The words in the report's table.
            pub fn meaning(self) -> &'static str {
                [$($meaning),*][self as usize]
            }
        }
    };
}

reasons! {
    Small = "small": "below the minimum size",
    Setting = "setting": "the settings ask for native",
    NoGain = "no_gain": "no gain expected",
    OneNode = "one_node": "all ranks on one node",
    NonCommutative = "non_commutative": "non-commutative operation",
    Intercommunicator = "intercommunicator": "intercommunicator",
    Invalid = "invalid_arguments": "invalid arguments",
    UndefinedOp = "undefined_operation": "operation not defined for the type",
    DeviceMemory = "gpu_buffers": "the MPI accepts GPU buffers (see CIRCULANT_HOST_BUFFERS)",
    OtherJob = "spans_jobs": "communicator spans several jobs",
    NoReduceLocal = "no_reduce_local": "this MPI cannot combine buffers without MPI_Init",
    NoResources = "no_resources": "no private communicator to spare",
}
