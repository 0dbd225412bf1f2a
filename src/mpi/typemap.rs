//! Looks into derived datatypes, for what their size and bounds cannot tell.

use std::ffi::c_int;

use super::datatype::OwnedType;
use super::{Datatype, Element, Result, calls, check, constants, natural};

/// The arguments of a type's constructor.
struct Contents {
    combiner: c_int,
    /// Integers, then addresses, then large counts: the same list for a constructor and its `_c`.
    numbers: Vec<i64>,
    parts: Vec<Datatype>,
    _references: Vec<OwnedType>,
}

/// The combiner, and how many integers, addresses, large counts and types go with it.
fn envelope(datatype: Datatype) -> Result<(c_int, [usize; 4])> {
    let (mut combiner, mut counts) = (0, [0; 4]);
    let [integers, addresses, _large, types] = counts.each_mut().map(std::ptr::from_mut);
    // SAFETY: the handle is live. The older call fails on a type that a `_c` constructor made.
    check(unsafe {
        #[cfg(large_count)]
        let code = (calls().PMPI_Type_get_envelope_c)(
            datatype.0,
            integers,
            addresses,
            _large,
            types,
            &raw mut combiner,
        );
        #[cfg(not(large_count))]
        let code = (calls().PMPI_Type_get_envelope)(
            datatype.0,
            integers,
            addresses,
            types,
            &raw mut combiner,
        );
        code
    })?;
    let [integers, addresses, large, types] = counts.map(natural);
    Ok((combiner, [integers?, addresses?, large?, types?]))
}

/// `None` for a predefined type, which includes those of `MPI_Type_create_f90_*`.
fn contents(datatype: Datatype) -> Result<Option<Contents>> {
    let (combiner, lengths) = envelope(datatype)?;
    if combiner == constants().combiners.named || lengths[3] == 0 {
        return Ok(None);
    }
    let mut integers: Vec<c_int> = vec![0; lengths[0]];
    let mut wide = vec![0i64; lengths[1] + lengths[2]];
    let mut types = vec![constants().type_null; lengths[3]];
    let (addresses, _large) = wide.split_at_mut(lengths[1]);
    let (i, a, t) = (integers.as_mut_ptr(), addresses.as_mut_ptr().cast(), types.as_mut_ptr());
    // SAFETY: the arrays have the lengths that the envelope gave.
    check(unsafe {
        #[cfg(large_count)]
        let code = {
            let [ni, na, nl, nt] = lengths.map(|length| length.cast_signed() as i64);
            (calls().PMPI_Type_get_contents_c)(
                datatype.0,
                ni,
                na,
                nl,
                nt,
                i,
                a,
                _large.as_mut_ptr(),
                t,
            )
        };
        #[cfg(not(large_count))]
        let code = {
            let [ni, na, _, nt] = lengths.map(super::int);
            (calls().PMPI_Type_get_contents)(datatype.0, ni?, na?, nt?, i, a, t)
        };
        code
    })?;
    let parts: Vec<Datatype> = types.into_iter().map(Datatype).collect();
    let is_derived = |part: &&Datatype| envelope(**part).is_ok_and(|(_, lengths)| lengths[3] > 0);
    let _references = parts.iter().filter(is_derived).map(|part| OwnedType(part.0)).collect();
    let numbers = integers.into_iter().map(i64::from).chain(wide).collect();
    Ok(Some(Contents { combiner, numbers, parts, _references }))
}

/// Whether a type whose size equals its true extent lists its bytes in rising order, each once.
/// In doubt it says no, which costs a copy and nothing else.
pub fn is_in_memory_order(datatype: Datatype) -> Result<bool> {
    let Some(contents) = contents(datatype)? else { return Ok(true) };
    let parts: Vec<Element> =
        contents.parts.iter().map(|part| part.element()).collect::<Result<_>>()?;
    let (kind, known, numbers) = (contents.combiner, &constants().combiners, &contents.numbers[..]);
    let part = parts[0];
    if kind == known.dup || kind == known.resized {
        return Ok(part.solid);
    }
    if kind == known.contiguous || kind == known.subarray || kind == known.darray {
        // These walk an array upwards, so only the element can be out of order.
        return Ok(part.is_dense(datatype.size().unwrap_or(0) / part.size.max(1)));
    }

    let in_elements = [known.vector, known.indexed, known.indexed_block].contains(&kind);
    let scale = if in_elements { part.extent as i64 } else { 1 };
    let count = natural(numbers[0])?;
    // Run i is so many elements of a part, at so many bytes.
    let run = |i: usize| {
        let (length, offset) = if kind == known.vector || kind == known.hvector {
            (numbers[1], i64::from(i > 0) * numbers[2])
        } else if kind == known.indexed_block || kind == known.hindexed_block {
            (numbers[1], numbers[2 + i])
        } else {
            (numbers[1 + i], numbers[1 + count + i])
        };
        (parts.get(i).unwrap_or(&part), length, offset * scale)
    };
    let runs = if kind == known.vector || kind == known.hvector {
        count.min(2) // The first two stand for all.
    } else if in_elements || [known.hindexed, known.hindexed_block, known.structure].contains(&kind)
    {
        count
    } else {
        return Ok(false);
    };

    let mut end = None;
    for (part, length, offset) in
        (0..runs).map(run).filter(|(part, length, _)| part.size > 0 && *length > 0)
    {
        let start = offset + part.start as i64;
        if !part.is_dense(natural(length)?) || end.is_some_and(|end| end != start) {
            return Ok(false);
        }
        end = Some(start + length * part.size.cast_signed() as i64);
    }
    Ok(true)
}

/// The one predefined type that `datatype` is built from, if there is just one.
pub fn only_leaf(datatype: Datatype) -> Result<Option<Datatype>> {
    let Some(contents) = contents(datatype)? else { return Ok(Some(datatype)) };
    let leaves: Vec<_> =
        contents.parts.iter().map(|&part| only_leaf(part)).collect::<Result<_>>()?;
    Ok(leaves[0].filter(|&first| leaves.iter().all(|&leaf| leaf == Some(first))))
}
