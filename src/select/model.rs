use super::*;
pub fn blocks(algorithm: Algorithm, problem: &Problem, shape: &Shape, tuning: &Tuning) -> usize {
    let p =
        if algorithm == Algorithm::Flat || shape.nodes == 1 { shape.ranks } else { shape.nodes };
    let q = (p as f64).log2().ceil();
    let m = problem.bytes as f64;
    let n = if problem.collective.is_rooted() {
        (m * q).sqrt() / tuning.f
    } else {
        (problem.largest - problem.bytes / shape.ranks) as f64 / m * (m * q).sqrt() / tuning.g
    };
    (n.round() as usize)
        .min(problem.largest / 8192)
        .max(problem.largest.div_ceil(tuning.max_block_size))
        .max(1)
}
pub fn judge(_: &Problem, shape: &Shape, _: &Choice) -> Result<(), Reason> {
    if shape.nodes > 1 { Ok(()) } else { Err(Reason::OneNode) }
}
