//! One rank's buffers in a call that we mean to take.

use super::call::{Call, Share};
use crate::config::Collective;
use crate::mpi::{Address, Buffer, Comm, Element};

/// A [`Call`], with its datatypes looked into and `MPI_IN_PLACE` resolved.
pub struct Operands<'a> {
    pub call: &'a Call,
    pub rank: usize,
    pub element: Element,
    /// The shares that have data.
    pub shares: Vec<Share>,
    /// The send buffer, unless there is none or the call is in place.
    send: Option<(Address, usize, Element)>,
}

impl<'a> Operands<'a> {
    /// `None` if the buffers are wrong in a way that the MPI reports. `private` is for asking it.
    ///
    /// This is the one decision that a rank makes alone, so it must refuse nothing that could work.
    pub fn new(call: &'a Call, rank: usize, p: usize, private: Comm) -> Option<Self> {
        let element = call.datatype.element().ok()?;
        let shares = if element.size == 0 { Vec::new() } else { call.shares(p) };
        let mut operands = Self { call, rank, element, shares, send: None };
        let in_place = call.send.is_some_and(|(address, _)| address.is_in_place());
        operands.send = match call.send.filter(|_| !in_place) {
            Some((address, Some((count, datatype)))) => Some((
                address,
                count.try_into().ok()?,
                datatype.size().and_then(|_| datatype.element().ok())?,
            )),
            Some((address, None)) => Some((address, operands.total(), element)),
            None => None,
        };
        operands.are_sound(in_place, private).then_some(operands)
    }

    fn are_sound(&self, in_place: bool, private: Comm) -> bool {
        let (collective, receive) = (self.call.collective, self.call.receive);
        let is_root = matches!(self.call.counts, super::Counts::Rooted { root, .. } if root.try_into() == Ok(self.rank));
        let own_bytes = self.own().map_or(0, |share| share.count * self.element.size);
        let send_is_sound = self.send().is_none_or(|send| {
            private.accepts(send)
                && (self.call.op.is_some() || send.bytes() <= own_bytes)
                && (collective != Collective::Allreduce
                    || send.address != receive
                    || send.bytes() == 0)
        });
        let used = match self.send {
            Some(_) => self.results().iter().map(|buffer| buffer.count).sum(),
            None => self.total(),
        };
        send_is_sound
            && if collective == Collective::Reduce && !is_root {
                !in_place
            } else {
                !receive.is_in_place() && private.accepts(self.array(receive, used))
            }
    }

    fn array(&self, address: Address, count: usize) -> Buffer<'_> {
        Buffer { address, count, element: &self.element }
    }

    fn total(&self) -> usize {
        self.shares.iter().map(|share| share.count).sum()
    }

    /// This rank's share, if it has data.
    pub fn own(&self) -> Option<&Share> {
        self.shares
            .binary_search_by_key(&self.rank, |share| share.owner)
            .ok()
            .map(|index| &self.shares[index])
    }

    /// The send buffer, unless there is none or the call is in place.
    pub fn send(&self) -> Option<Buffer<'_>> {
        self.send.as_ref().map(|(address, count, element)| Buffer {
            address: *address,
            count: *count,
            element,
        })
    }

    /// `share` of the whole vector at `address`.
    pub fn part(&self, address: Address, share: &Share) -> Buffer<'_> {
        self.array(address, 0).part(share.first, share.count)
    }

    /// Where this rank's result is after the call.
    pub fn results(&self) -> Vec<Buffer<'_>> {
        let receive = self.call.receive;
        match self.call.collective {
            Collective::Bcast if self.own().is_some() => Vec::new(),
            Collective::Reduce | Collective::ReduceScatter | Collective::ReduceScatterBlock => {
                self.own().map(|own| self.array(receive, own.count)).into_iter().collect()
            }
            _ => self.shares.iter().map(|share| self.part(receive, share)).collect(),
        }
    }

    /// All that the call may overwrite: the result, and for a reduction in place its input.
    pub fn written(&self) -> Vec<Buffer<'_>> {
        match self.call.op.is_some()
            && self.send().is_none_or(|send| send.address == self.call.receive)
        {
            true if self.own().is_some() => vec![self.array(self.call.receive, self.total())],
            _ => self.results(),
        }
    }
}
