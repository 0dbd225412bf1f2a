//! Where each block is, and what happens to it when a message brings it.

use super::scratch::{Pool, Slot};
use crate::mpi::{Address, Buffer, Comm, Element, Op, Result};
use crate::plan::{Block, Blocks, Message, Phase};

/// Where a share lies in this rank's memory.
#[derive(Clone, Copy, Debug)]
pub struct Place {
    /// This rank's contribution, if the share is combined.
    pub input: Option<Address>,
    /// Where the result goes, if this rank gets it. May equal `input`.
    pub output: Option<Address>,
}

/// The data that a plan moves.
pub struct Data<'a> {
    /// The unit that blocks are measured in.
    pub element: &'a Element,
    pub op: Option<Op>,
    /// One for each share.
    pub places: &'a [Place],
}

/// Where the partial result of a block is.
enum Partial {
    /// Nothing has been combined with this rank's contribution yet.
    Input,
    Output,
    Scratch(Slot),
}

/// The blocks of one call. Its `unsafe` rests on the contract of [`super::run`], and on the engine,
/// which never lets two messages change a block at once.
pub(super) struct Store<'a> {
    comm: Comm,
    data: &'a Data<'a>,
    blocks: &'a Blocks,
    pub pool: &'a mut Pool,
    partials: Vec<Partial>,
}

impl<'a> Store<'a> {
    pub fn new(comm: Comm, data: &'a Data<'a>, blocks: &'a Blocks, pool: &'a mut Pool) -> Self {
        let combined = if data.op.is_some() { blocks.total() } else { 0 };
        Self { comm, data, blocks, pool, partials: (0..combined).map(|_| Partial::Input).collect() }
    }

    /// `count` units at `address`.
    pub fn array(&self, address: Address, count: usize) -> Buffer<'a> {
        Buffer { address, count, element: self.data.element }
    }

    /// Room for all of `message`.
    pub fn slot_for(&mut self, message: &Message) -> Result<Slot> {
        self.pool.acquire(self.data.element, message.length)
    }

    fn within(&self, share: Option<Address>, block: Block) -> Option<Buffer<'a>> {
        let range = self.blocks.range(block);
        Some(self.array(share?, 0).part(range.start.cast_signed(), range.len()))
    }

    fn input(&self, block: Block) -> Buffer<'a> {
        self.within(self.data.places[block.share].input, block)
            .expect("combined shares have an input")
    }

    fn output(&self, block: Block) -> Option<Buffer<'a>> {
        self.within(self.data.places[block.share].output, block)
    }

    /// The present value of `block`.
    pub fn current(&self, phase: Phase, block: Block) -> Buffer<'a> {
        match (phase, self.partials.get(block.id)) {
            (Phase::Combine, Some(Partial::Input)) => self.input(block),
            (Phase::Combine, Some(Partial::Scratch(slot))) => self.input(block).at(slot.address),
            _ => self.output(block).expect("spread shares have an output"),
        }
    }

    /// The final place of what `message` brings, if it can be received right there.
    pub fn destination(&self, message: &Message, first: bool) -> Option<Buffer<'a>> {
        let [block] = message.blocks[..] else { return None };
        let place = self.data.places[block.share];
        let is_free = message.phase == Phase::Spread || (first && place.output != place.input);
        self.output(block).filter(|_| is_free)
    }

    /// The blocks of `message`, back to back from `address` on.
    fn pieces<'m>(
        &self,
        message: &'m Message,
        address: Address,
    ) -> impl Iterator<Item = (Block, Buffer<'a>)> + use<'a, 'm> {
        let (blocks, mut rest) = (self.blocks, self.array(address, 0));
        message.blocks.iter().map(move |&block| {
            rest = rest.part(rest.count.cast_signed(), blocks.range(block).len());
            (block, rest)
        })
    }

    /// Copies the blocks of `message` into `slot`.
    pub fn pack(&self, message: &Message, slot: &Slot) -> Result<()> {
        self.pieces(message, slot.address).try_for_each(|(block, piece)| {
            // SAFETY: the slot has room for the message, and is no block's place.
            unsafe { self.comm.copy(self.current(message.phase, block), piece) }
        })
    }

    /// Takes in what `message` brought to `slot`, or else to its destination. May keep the slot.
    pub fn absorb(&mut self, message: &Message, slot: &mut Option<Slot>) -> Result<()> {
        let arrival = match slot {
            Some(slot) => slot.address,
            None => self.current(Phase::Spread, message.blocks[0]).address,
        };
        // A block that came alone can stay where it is, and collect further contributions there.
        let spare = if message.blocks.len() == 1 { slot } else { &mut None };
        self.pieces(message, arrival).try_for_each(|(block, piece)| match self.data.op {
            Some(op) if message.phase == Phase::Combine => self.combine(op, block, piece, spare),
            // SAFETY: the piece is in a slot, or is the block's place itself.
            _ => unsafe { self.comm.copy(piece, self.current(Phase::Spread, block)) },
        })
    }

    fn combine(
        &mut self,
        op: Op,
        block: Block,
        piece: Buffer<'a>,
        spare: &mut Option<Slot>,
    ) -> Result<()> {
        let (input, is_first) =
            (self.input(block), matches!(self.partials[block.id], Partial::Input));
        if is_first {
            self.partials[block.id] =
                match (self.output(block), spare.take_if(|_| self.output(block).is_none())) {
                    (Some(_), _) => Partial::Output,
                    (None, Some(slot)) => Partial::Scratch(slot),
                    (None, None) => {
                        Partial::Scratch(self.pool.acquire(piece.element, piece.count)?)
                    }
                };
        }
        let sum = self.current(Phase::Combine, block);
        // SAFETY: all three are whole blocks. The operands of each `combine` are in different
        // buffers, and `copy` does nothing where the piece arrived in the place of the sum.
        unsafe {
            if is_first && sum.address != input.address {
                self.comm.copy(piece, sum)?;
                op.combine(input, sum.address)
            } else {
                op.combine(piece, sum.address)
            }
        }
    }

    /// Releases the partial results that `message` has sent.
    pub fn forget(&mut self, message: &Message) {
        for block in message.blocks.iter().filter(|_| message.phase == Phase::Combine) {
            if let Partial::Scratch(slot) =
                std::mem::replace(&mut self.partials[block.id], Partial::Input)
            {
                self.pool.release(slot);
            }
        }
    }
}
