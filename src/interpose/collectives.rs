//! The seven collectives, in each binding that would otherwise miss us.

use std::ffi::c_int;

use super::arguments::{self, Argument, Count, Root};
use super::export;
use crate::collective::{Call, Counts, Numbers, dispatch};
use crate::config::Collective;
use crate::mpi::{self, Address, Comm, Datatype, Op};

/// Runs the collective that `$call` describes, or `$native` if this is not our MPI.
macro_rules! intercept {
    ($binding:ty, ($($argument:ident: $type:ty),*), $call:expr, $native:expr) => {
        if mpi::bind() {
            // SAFETY: these are the arguments that the program passed to MPI.
            let call = unsafe {
                $(let $argument = <$type as Argument<$binding>>::decode($argument);)*
                $call
            };
            dispatch(&call, $native)
        } else {
            $native()
        }
    };
}

macro_rules! collective {
    ($c:ident $large:ident [$($fortran:ident)*] ($($argument:ident: $type:ty),*) => $call:expr) => {
        export!($c ($($argument: <$type as Argument<arguments::C>>::Raw),*) -> c_int, |next| {
            intercept!(arguments::C, ($($argument: $type),*), $call, next)
        });

        // mpi4py calls these wherever it finds them, so they exist only if the MPI has them.
        #[cfg(large_count)]
        export!($large ($($argument: <$type as Argument<arguments::Large>>::Raw),*) -> c_int, |next| {
            intercept!(arguments::Large, ($($argument: $type),*), $call, next)
        });

        #[cfg(family = "openmpi")]
        export!(
            [$($fortran)*] ($($argument: <$type as Argument<arguments::Fortran>>::Raw,)* ierror: *mut c_int) -> (),
            |next| {
                // SAFETY: `ierror` is an integer of the program's, or null as `mpi_f08` allows.
                let native = || (next(), unsafe { ierror.as_ref() }.copied().unwrap_or(mpi::SUCCESS)).1;
                let code = intercept!(arguments::Fortran, ($($argument: $type),*), $call, native);
                // SAFETY: as above.
                if let Some(ierror) = unsafe { ierror.as_mut() } {
                    *ierror = code;
                }
            }
        );
    };
}

collective! {
    MPI_Bcast MPI_Bcast_c [mpi_bcast mpi_bcast_ mpi_bcast__ MPI_BCAST mpi_bcast_f08_]
    (buffer: Address, count: Count, datatype: Datatype, root: Root, comm: Comm)
    => Call::gathering(Collective::Bcast, None, (buffer, Counts::Rooted { root, count }, datatype), comm)
}

collective! {
    MPI_Allgather MPI_Allgather_c
    [mpi_allgather mpi_allgather_ mpi_allgather__ MPI_ALLGATHER mpi_allgather_f08_]
    (send: Address, send_count: Count, send_type: Datatype,
     receive: Address, count: Count, datatype: Datatype, comm: Comm)
    => Call::gathering(
        Collective::Allgather,
        Some((send, send_count, send_type)),
        (receive, Counts::Each(count), datatype),
        comm,
    )
}

collective! {
    MPI_Allgatherv MPI_Allgatherv_c
    [mpi_allgatherv mpi_allgatherv_ mpi_allgatherv__ MPI_ALLGATHERV mpi_allgatherv_f08_]
    (send: Address, send_count: Count, send_type: Datatype,
     receive: Address, counts: Numbers, displacements: Numbers, datatype: Datatype, comm: Comm)
    => Call::gathering(
        Collective::Allgatherv,
        Some((send, send_count, send_type)),
        (receive, Counts::Listed(counts, Some(displacements)), datatype),
        comm,
    )
}

collective! {
    MPI_Reduce MPI_Reduce_c [mpi_reduce mpi_reduce_ mpi_reduce__ MPI_REDUCE mpi_reduce_f08_]
    (send: Address, receive: Address, count: Count, datatype: Datatype, op: Op, root: Root, comm: Comm)
    => Call::reducing(Collective::Reduce, send, (receive, Counts::Rooted { root, count }, datatype), op, comm)
}

collective! {
    MPI_Allreduce MPI_Allreduce_c
    [mpi_allreduce mpi_allreduce_ mpi_allreduce__ MPI_ALLREDUCE mpi_allreduce_f08_]
    (send: Address, receive: Address, count: Count, datatype: Datatype, op: Op, comm: Comm)
    => Call::reducing(Collective::Allreduce, send, (receive, Counts::Total(count), datatype), op, comm)
}

collective! {
    MPI_Reduce_scatter_block MPI_Reduce_scatter_block_c
    [mpi_reduce_scatter_block mpi_reduce_scatter_block_ mpi_reduce_scatter_block__
     MPI_REDUCE_SCATTER_BLOCK mpi_reduce_scatter_block_f08_]
    (send: Address, receive: Address, count: Count, datatype: Datatype, op: Op, comm: Comm)
    => Call::reducing(Collective::ReduceScatterBlock, send, (receive, Counts::Each(count), datatype), op, comm)
}

collective! {
    MPI_Reduce_scatter MPI_Reduce_scatter_c
    [mpi_reduce_scatter mpi_reduce_scatter_ mpi_reduce_scatter__ MPI_REDUCE_SCATTER
     mpi_reduce_scatter_f08_]
    (send: Address, receive: Address, counts: Numbers, datatype: Datatype, op: Op, comm: Comm)
    => Call::reducing(Collective::ReduceScatter, send, (receive, Counts::Listed(counts, None), datatype), op, comm)
}
