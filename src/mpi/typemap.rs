//! Decodes a datatype into a [`Layout`], by asking how it was made.

use super::datatype::{Contents, Real};
use super::{Datatype, Result, constants};
use crate::layout::Layout;

/// Types nested deeper than this are left to the MPI, since decoding and walking them recurse.
const MOST_LEVELS: usize = 48;

/// What a datatype is made of.
#[derive(Clone)]
pub(super) struct Decoded {
    pub layout: Layout,
    /// The one kind of floating-point number in it, if it has nothing else.
    pub real: Option<Real>,
    extent: isize,
}

impl Decoded {
    /// `count` elements of it, `offset` bytes on.
    fn block(&self, count: isize, offset: isize) -> Layout {
        self.layout.repeat(count.unsigned_abs(), self.extent).shifted(offset)
    }
}

/// `None` for a type that is too deep, or made in a way that we do not know.
pub(super) fn decode(datatype: Datatype) -> Result<Option<Decoded>> {
    decode_within(datatype, MOST_LEVELS)
}

fn decode_within(datatype: Datatype, levels: usize) -> Result<Option<Decoded>> {
    let (size, bounds, envelope) =
        (datatype.size().unwrap_or(0), datatype.bounds()?, datatype.envelope()?);
    if size == 0 || envelope.types == 0 {
        // The only predefined types with a gap inside are pairs that end in an `int`.
        let last = if size == 0 || size.cast_signed() == bounds.span {
            0
        } else {
            size_of::<std::ffi::c_int>()
        };
        let parts =
            [Layout::row(size - last), Layout::row(last).shifted(bounds.span - last.cast_signed())];
        return Ok(Some(Decoded {
            layout: Layout::list(parts),
            real: datatype.real()?,
            extent: bounds.extent,
        }));
    }
    let Some(levels) = levels.checked_sub(1) else { return Ok(None) };

    let contents = datatype.contents(&envelope)?;
    let mut parts: Vec<Decoded> = Vec::with_capacity(contents.parts.len());
    for (index, &part) in contents.parts.iter().enumerate() {
        let is_repeated = index > 0 && contents.parts[index - 1] == part;
        let decoded =
            if is_repeated { parts.last().cloned() } else { decode_within(part, levels)? };
        let Some(decoded) = decoded else { return Ok(None) };
        parts.push(decoded);
    }
    let real = parts[0].real.filter(|&first| parts.iter().all(|part| part.real == Some(first)));
    let layout =
        construct(envelope.combiner, &contents, &parts).filter(|layout| layout.size() == size);
    Ok(layout.map(|layout| Decoded { layout, real, extent: bounds.extent }))
}

/// Does what the constructor `combiner` did.
fn construct(combiner: i32, contents: &Contents, parts: &[Decoded]) -> Option<Layout> {
    let (known, part) = (&constants().combiners, &parts[0]);
    if combiner == known.dup || combiner == known.resized {
        return Some(part.layout.clone());
    }
    if combiner == known.subarray {
        return subarray(&with_large_counts(contents, 1), part);
    }
    if combiner == known.darray {
        return darray(&with_large_counts(contents, 3), part);
    }

    let numbers = with_large_counts(contents, 0);
    let (&count, rest) = numbers.split_first()?;
    let is_in_elements = [known.vector, known.indexed, known.indexed_block].contains(&combiner);
    let scale = if is_in_elements { part.extent } else { 1 };
    if combiner == known.contiguous {
        Some(part.block(count, 0))
    } else if combiner == known.vector || combiner == known.hvector {
        let &[length, stride] = rest.first_chunk()?;
        Some(part.block(length, 0).repeat(count.unsigned_abs(), stride.wrapping_mul(scale)))
    } else if combiner == known.indexed_block || combiner == known.hindexed_block {
        let (&length, offsets) = rest.split_first()?;
        let block = part.block(length, 0);
        Some(Layout::list(
            offsets.iter().map(|offset| block.clone().shifted(offset.wrapping_mul(scale))),
        ))
    } else if [known.indexed, known.hindexed, known.structure].contains(&combiner) {
        let (lengths, offsets) = rest.split_at_checked(count.unsigned_abs())?;
        let block = |(index, (&length, offset)): (usize, (&isize, &isize))| {
            parts.get(index).unwrap_or(part).block(length, offset.wrapping_mul(scale))
        };
        Some(Layout::list(lengths.iter().zip(offsets).enumerate().map(block)))
    } else {
        None
    }
}

/// The constructor's numbers in the order of its arguments, where large counts come after `first`.
fn with_large_counts(contents: &Contents, first: usize) -> Vec<isize> {
    let (before, after) = contents.numbers.split_at(first.min(contents.numbers.len()));
    [before, &contents.large_counts, after].concat()
}

/// The dimensions of an array in `order`, the one whose index runs fastest first.
fn fastest_first(dimensions: usize, order: isize) -> impl Iterator<Item = usize> {
    let is_c = order == constants().order_c as isize;
    (0..dimensions).map(move |i| if is_c { dimensions - 1 - i } else { i })
}

fn subarray(numbers: &[isize], part: &Decoded) -> Option<Layout> {
    let (dimensions, rest) = numbers.split_first()?;
    let (&order, arrays) = rest.split_last()?;
    let n = dimensions.unsigned_abs();
    let (mut layout, mut stride) = (part.layout.clone(), part.extent);
    for d in fastest_first(n, order) {
        let (size, length, start) = (arrays.get(d)?, arrays.get(n + d)?, arrays.get(2 * n + d)?);
        layout = layout.repeat(length.unsigned_abs(), stride).shifted(start * stride);
        stride *= size;
    }
    (n <= MOST_LEVELS).then_some(layout)
}

fn darray(numbers: &[isize], part: &Decoded) -> Option<Layout> {
    let (&[_, rank, dimensions], rest) = numbers.split_first_chunk()?;
    let (&order, arrays) = rest.split_last()?;
    let (n, known) = (dimensions.unsigned_abs(), constants());
    let grid = arrays.get(3 * n..4 * n)?;
    let (mut layout, mut stride) = (part.layout.clone(), part.extent);
    for d in fastest_first(n, order) {
        let (size, distribution, argument) = (arrays[d], arrays[n + d], arrays[2 * n + d]);
        // The grid of processes is in C's order, whatever the array's.
        let coordinate = rank.checked_div(grid[d + 1..].iter().product())?.checked_rem(grid[d])?;
        let is_cyclic = distribution == known.distribute_cyclic as isize;
        let block = if !is_cyclic && distribution != known.distribute_block as isize {
            // Not distributed. Over several processes, MPIs do not agree on what that means.
            (grid[d] == 1).then_some(size)?
        } else if argument != known.distribute_default as isize {
            argument
        } else if is_cyclic {
            1
        } else {
            (size + grid[d] - 1) / grid[d]
        };
        let (first, cycle) = (coordinate * block, grid[d] * block);
        let whole_blocks = (size - first - block).checked_div_euclid(cycle)? + 1;
        let last = first + whole_blocks.max(0) * cycle;
        let blocks = layout
            .repeat(block.unsigned_abs(), stride)
            .repeat(whole_blocks.max(0).unsigned_abs(), cycle * stride);
        let remainder = layout.repeat((size - last).max(0).unsigned_abs(), stride);
        layout = Layout::list([blocks.shifted(first * stride), remainder.shifted(last * stride)]);
        stride *= size;
    }
    (n <= MOST_LEVELS).then_some(layout)
}
