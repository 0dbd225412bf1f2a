//! The paper's four conditions, under which schedules broadcast correctly.

use std::fmt;

use super::{Schedule, Skips, block};

/// A condition on schedules, in the paper's order.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Condition {
    /// 1: a processor receives the block that its from-processor sends.
    ReceivesWhatIsSent = 1,
    /// 2: a processor sends the block that its to-processor receives.
    SendsWhatIsReceived,
    /// 3: a phase brings the baseblock, and each other block of the phase before.
    ReceivesEachBlockOnce,
    /// 4: a processor sends only what it has.
    SendsOnlyWhatItHas,
}

/// A place where a condition fails.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Fault {
    /// The number of processors.
    pub p: usize,
    /// The processor.
    pub r: usize,
    /// The round.
    pub k: usize,
    /// What does not hold.
    pub condition: Condition,
}

impl fmt::Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { p, r, k, condition } = *self;
        write!(f, "p = {p}: processor {r} breaks condition {} in round {k}", condition as u8)
    }
}

impl std::error::Error for Fault {}

/// Checks every processor, in O(p log p) steps and about 100·p bytes.
pub fn check(skips: &Skips) -> Result<(), Fault> {
    let all: Vec<Schedule> = (0..skips.p()).map(|r| Schedule::new(skips, r)).collect();
    (0..skips.p()).try_for_each(|r| conditions(skips, r, |r| &all[r]))
}

/// Checks processor `r` against its neighbours, in O(log² p) steps and no heap.
///
/// # Panics
/// If `r` ≥ p.
pub fn check_processor(skips: &Skips, r: usize) -> Result<(), Fault> {
    conditions(skips, r, |r| Schedule::new(skips, r))
}

pub(super) fn conditions<S: std::borrow::Borrow<Schedule>>(
    skips: &Skips,
    r: usize,
    schedule_of: impl Fn(usize) -> S,
) -> Result<(), Fault> {
    let own = schedule_of(r);
    let (receive, send) = (own.borrow().receive(), own.borrow().send());
    let (q, b) = (block(skips.q()), block(own.borrow().baseblock()));
    for k in 0..skips.q() {
        let due =
            (r != 0 && receive[k] == b) || ((-q..0).contains(&receive[k]) && receive[k] != b - q);
        let held = match r {
            0 => send[k] == block(k),
            _ => send[k] == b - q || receive[..k].contains(&send[k]),
        };
        let condition = if !due || receive[..k].contains(&receive[k]) {
            Condition::ReceivesEachBlockOnce
        } else if !held {
            Condition::SendsOnlyWhatItHas
        } else if receive[k] != schedule_of(skips.from(r, k)).borrow().send[k] {
            Condition::ReceivesWhatIsSent
        } else if send[k] != schedule_of(skips.to(r, k)).borrow().receive[k] {
            Condition::SendsWhatIsReceived
        } else {
            continue;
        };
        return Err(Fault { p: skips.p(), r, k, condition });
    }
    Ok(())
}
