//! Measures the network, between rank 0 and a rank on another node.

use anyhow::Result;
use circulant_mpi::internal::{Fabric, Mailbox, Network, Peer, Requests, median, now};

use crate::job::Job;

/// One end of the link.
struct End {
    requests: Requests,
    other: Peer,
    is_sender: bool,
}

impl End {
    /// The seconds in which the sender sends `count` messages of `bytes`, and gets an empty answer.
    fn volley(&mut self, count: usize, bytes: usize) -> Result<f64> {
        let mut data = vec![1u8; count * bytes];
        self.pass(&mut [0], 1, !self.is_sender)?;
        let start = now();
        self.pass(&mut data, count, self.is_sender)?;
        self.pass(&mut [0], 1, !self.is_sender)?;
        Ok(now() - start)
    }

    fn pass(&mut self, data: &mut [u8], count: usize, is_sending: bool) -> Result<()> {
        let bytes = data.len() / count;
        for (id, message) in data.chunks_mut(bytes).enumerate() {
            // SAFETY: `data` is not touched until all have ended. Errors are fatal on `MPI_COMM_WORLD`.
            unsafe {
                match is_sending {
                    true => self.requests.send(id, message, self.other, false)?,
                    false => self.requests.receive(id, message, self.other.rank)?,
                }
            }
        }
        Ok((0..count).try_for_each(|_| self.requests.wait()?.outcome)?)
    }

    /// Both ends go by the sender's clock.
    fn agreed(&mut self, seconds: f64) -> Result<f64> {
        let mut bytes = seconds.to_ne_bytes();
        self.pass(&mut bytes, 1, self.is_sender)?;
        Ok(f64::from_ne_bytes(bytes))
    }

    fn typical(&mut self, count: usize) -> Result<f64> {
        Ok(median((0..15).map(|_| self.volley(count, 1)).collect::<Result<Vec<_>>>()?))
    }

    /// The start-up of a message, its overhead, and the link's bits a second.
    fn measure(&mut self, seconds: f64) -> Result<[f64; 3]> {
        const BURST: usize = 32;
        const MESSAGE: usize = 256 << 10;
        let round_trip = self.typical(1)?;
        // A burst goes at the pace of the slower end, which has about half of the overhead.
        let overhead = 2.0 * (self.typical(BURST)? - round_trip).max(0.0) / (BURST - 1) as f64;
        let mut rate = 0f64;
        for count in [1, 1, 4, 16, 64, 64, 64] {
            let took = self.volley(count, MESSAGE)?;
            let took = self.agreed(took)?;
            // A short volley can fit in a buffer, and seem faster than the link.
            rate = (8 * count * MESSAGE) as f64 / (took - round_trip).max(took / 2.0);
            if 4.0 * took > seconds {
                break;
            }
        }
        Ok([round_trip / 2.0, overhead.min(round_trip / 2.0), rate])
    }
}

/// To three digits.
fn rounded(number: f64) -> f64 {
    format!("{number:.2e}").parse().unwrap_or(number)
}

/// The network, in about `seconds`; `None` on a single node. Collective.
pub fn measure(job: &Job, seconds: f64) -> Result<Option<Network>> {
    let overview = job.overview()?;
    let Some(remote) = overview.remote_rank else { return Ok(None) };
    let mut figures = [0.0; 3];
    if job.rank == 0 || job.rank == remote {
        let peer = |rank: usize| anyhow::Ok(Peer { rank: rank.try_into()?, tag: 0 });
        let requests = Requests::new(Mailbox { comm: job.world, own: peer(job.rank)? });
        let measured = End { requests, other: peer(remote - job.rank)?, is_sender: job.rank == 0 }
            .measure(seconds)?;
        figures = if job.rank == 0 { measured } else { figures };
    }
    let [start_up, overhead, rate] = job.world.max(figures)?;
    // No network card that moves data by itself is so slow.
    let is_tcp = start_up > 8e-6 || rate < 5e9 || overview.network.fabric == Fabric::Tcp;
    let typical = Network::typical(if is_tcp { Fabric::Tcp } else { Fabric::Rdma }, rounded(rate));
    Ok(Some(Network {
        latency: rounded(start_up - overhead),
        overhead: rounded(overhead),
        ..typical
    }))
}
