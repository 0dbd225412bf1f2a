//! Point-to-point messages in flight.

use std::ffi::c_int;

use mpi_sys::MPI_Request;

use super::{Buffer, Comm, Error, Result, calls, check, constants, int, output};

/// The end of a send or receive.
pub struct Completion<Label> {
    pub label: Label,
    /// The tag that a receive got; `None` for a send.
    pub outcome: Result<Option<c_int>>,
}

/// Unfinished sends and receives on one communicator, each with a label.
///
/// Dropping it cancels the receives and lets go of the sends, which MPI cannot call back: the
/// memory of those must stay allocated.
pub struct Requests<Label> {
    comm: Comm,
    handles: Vec<MPI_Request>,
    /// With each label, whether it is a receive's.
    labels: Vec<(Label, bool)>,
}

impl<Label> Requests<Label> {
    pub fn new(comm: Comm) -> Self {
        Self { comm, handles: Vec::new(), labels: Vec::new() }
    }

    /// Starts a send. A `synchronous` one ends only once its receive has begun.
    ///
    /// # Safety
    /// `data` stays valid and unchanged until the send ends.
    pub unsafe fn send(
        &mut self,
        label: Label,
        data: Buffer,
        peer: usize,
        tag: c_int,
        synchronous: bool,
    ) -> Result<()> {
        let send = if synchronous { calls().PMPI_Issend } else { calls().PMPI_Isend };
        let (count, datatype, peer) = (int(data.count)?, data.element.datatype.0, int(peer)?);
        // SAFETY: by the contract.
        self.handles.push(output(|request| unsafe {
            send(data.address.0, count, datatype, peer, tag, self.comm.0, request)
        })?);
        self.labels.push((label, false));
        Ok(())
    }

    /// Starts a receive of the next message from `peer`, whatever its tag.
    ///
    /// # Safety
    /// `space` stays valid and untouched until the receive ends.
    pub unsafe fn receive(&mut self, label: Label, space: Buffer, peer: usize) -> Result<()> {
        let (count, datatype, peer) = (int(space.count)?, space.element.datatype.0, int(peer)?);
        // SAFETY: by the contract.
        self.handles.push(output(|request| unsafe {
            (calls().PMPI_Irecv)(
                space.address.0,
                count,
                datatype,
                peer,
                constants().any_tag,
                self.comm.0,
                request,
            )
        })?);
        self.labels.push((label, true));
        Ok(())
    }

    /// Waits for any one to end. Fails only if MPI cannot say which did.
    pub fn wait(&mut self) -> Result<Completion<Label>> {
        let (count, mut index) = (int(self.handles.len())?, constants().undefined);
        // SAFETY: the array has `count` live requests.
        let status = output(|status| unsafe {
            (calls().PMPI_Waitany)(count, self.handles.as_mut_ptr(), &raw mut index, status)
        });
        let Some(index) = usize::try_from(index).ok().filter(|&index| index < self.handles.len())
        else {
            return Err(status.err().unwrap_or_else(Error::internal));
        };
        self.handles.remove(index);
        let (label, is_receive) = self.labels.remove(index);
        Ok(Completion { label, outcome: status.map(|status| is_receive.then_some(status.MPI_TAG)) })
    }
}

impl<Label> Drop for Requests<Label> {
    fn drop(&mut self) {
        for (handle, &(_, is_receive)) in self.handles.iter_mut().zip(&self.labels) {
            // SAFETY: the request is live. The standard makes waiting for a cancelled one local.
            // An error is already on its way to the program, so further ones are dropped.
            unsafe {
                if is_receive && check((calls().PMPI_Cancel)(handle)).is_ok() {
                    _ = output(|status| (calls().PMPI_Wait)(handle, status));
                } else {
                    (calls().PMPI_Request_free)(handle);
                }
            }
        }
    }
}
