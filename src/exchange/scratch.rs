//! Scratch memory, reused within a call and from one call to the next.

use std::alloc::{Layout, alloc, dealloc};
use std::collections::BTreeMap;
use std::ptr::NonNull;
use std::sync::{Mutex, PoisonError};

use crate::mpi::{Address, Element, Error, Result};

const ALIGNMENT: usize = 64;

/// The most that a pool keeps between calls.
const KEPT_BYTES: usize = 16 << 20;

/// Pools that no call is using: as many as there have been calls at once.
static IDLE: Mutex<Vec<Shelves>> = Mutex::new(Vec::new());

struct Memory(NonNull<u8>);

// SAFETY: it is an allocation with a single owner.
unsafe impl Send for Memory {}

/// Free memory, by size.
type Shelves = BTreeMap<usize, Vec<Memory>>;

/// Room for an array. Dropping it leaks, on purpose: after a failure MPI may still be reading it.
pub struct Slot {
    memory: Memory,
    size: usize,
    /// The array's address, which for some types is far outside the memory.
    pub address: Address,
}

/// Somewhere to receive `bytes` that nobody will read, when no memory can be had. A receive that
/// truncates would not do: Open MPI writes the whole message regardless.
pub fn bin(bytes: usize) -> Option<Address> {
    const BYTES: usize = 4 << 20;
    // Costs no memory until it is used.
    static mut BIN: [u8; BYTES] = [0; BYTES];
    (bytes <= BYTES).then(|| Address::new((&raw mut BIN).cast()))
}

/// One call's source of slots.
pub struct Pool(Shelves);

impl Pool {
    /// Takes over an idle pool, if there is one.
    pub fn take() -> Self {
        Self(IDLE.lock().unwrap_or_else(PoisonError::into_inner).pop().unwrap_or_default())
    }

    /// Uninitialised room for `count` elements.
    pub fn acquire(&mut self, element: &Element, count: usize) -> Result<Slot> {
        let mut attempt = || {
            let bytes = element.footprint(count.max(1))?;
            // The array's address is aligned, so its members are aligned as in the user's array.
            let low = bytes.start - bytes.start.rem_euclid(ALIGNMENT.cast_signed());
            let needed = bytes.end.abs_diff(low).max(ALIGNMENT);
            // Eight sizes to each power of two let similar blocks share a shelf.
            let size = needed.checked_next_multiple_of(1 << (needed.ilog2() - 3))?;
            let layout = Layout::from_size_align(size, ALIGNMENT).ok()?;
            let reused = self.0.get_mut(&size).and_then(Vec::pop);
            // SAFETY: the size is not zero.
            let memory = reused.or_else(|| NonNull::new(unsafe { alloc(layout) }).map(Memory))?;
            let address = Address::new(memory.0.as_ptr().cast()).offset(-low);
            Some(Slot { memory, size, address })
        };
        attempt().ok_or_else(Error::no_memory)
    }

    /// Takes back a slot that no request refers to.
    pub fn release(&mut self, slot: Slot) {
        self.0.entry(slot.size).or_default().push(slot.memory);
    }
}

impl Drop for Pool {
    fn drop(&mut self) {
        let held: usize = self.0.iter().map(|(size, shelf)| size * shelf.len()).sum();
        let shelves = std::mem::take(&mut self.0);
        if held <= KEPT_BYTES {
            IDLE.lock().unwrap_or_else(PoisonError::into_inner).push(shelves);
            return;
        }
        for (size, shelf) in shelves {
            for memory in shelf {
                // SAFETY: `acquire` allocated it with this layout, and it has been released.
                unsafe {
                    dealloc(memory.0.as_ptr(), Layout::from_size_align_unchecked(size, ALIGNMENT))
                };
            }
        }
    }
}
