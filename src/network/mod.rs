//! The network between the nodes, as far as the cost model needs to know it.
#![forbid(unsafe_code)]

mod detect;

use std::fmt;
use std::str::FromStr;

pub use detect::detect;

use crate::units::{bare, format_rate, format_size, parse_delay, parse_rate, parse_size};

/// How an MPI moves data between nodes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::EnumString, strum::Display, strum::FromRepr)]
#[strum(serialize_all = "lowercase", ascii_case_insensitive)]
pub enum Fabric {
    /// Nothing is known.
    Unknown,
    /// The network card moves it: InfiniBand, RoCE, Omni-Path, Slingshot, EFA.
    Rdma,
    /// The kernel moves it.
    Tcp,
}

/// A network. Times are in seconds.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Network {
    /// Its kind.
    pub fabric: Fabric,
    /// The bits a second of a node's link, each way.
    pub rate: f64,
    /// The time that a message's first byte is under way.
    pub latency: f64,
    /// What a message costs its sender and its receiver together.
    pub overhead: f64,
    /// The bytes up to which the MPI sends without asking the receiver first.
    pub eager: usize,
}

impl Network {
    /// What cannot lose: links so fast that every message counts, and blocks that suit TCP.
    pub const UNKNOWN: Self = Self {
        fabric: Fabric::Unknown,
        rate: 200e9,
        latency: 2e-6,
        overhead: 1.5e-6,
        eager: 64 << 10,
    };

    /// A `fabric` with links of `rate`, and the costs that are usual for it.
    pub fn typical(fabric: Fabric, rate: f64) -> Self {
        match fabric {
            Fabric::Unknown => Self::UNKNOWN,
            Fabric::Rdma => Self { fabric, rate, latency: 1.7e-6, overhead: 1e-6, eager: 16 << 10 },
            Fabric::Tcp => Self { fabric, rate, latency: 20e-6, overhead: 8e-6, eager: 64 << 10 },
        }
    }

    /// β, the seconds that a link needs for a byte.
    pub fn byte_time(&self) -> f64 {
        8.0 / self.rate
    }

    /// All its figures, in words.
    pub fn describe(&self) -> String {
        let figures = format!(
            "{}bit/s, {} µs latency, {} µs a message, eager up to {}",
            format_rate(self.rate).replace('G', " G").replace('M', " M"),
            microseconds(self.latency),
            microseconds(self.overhead),
            format_size(self.eager)
        );
        match self.fabric {
            Fabric::Unknown => format!("unknown, so taken to be {figures}"),
            fabric => format!("{fabric}, {figures}"),
        }
    }
}

fn microseconds(seconds: f64) -> f64 {
    (seconds * 1e9).round() / 1e3
}

/// As users write it, with the costs that are not the usual ones.
impl fmt::Display for Network {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let typical = Self::typical(self.fabric, self.rate);
        write!(f, "{}", self.fabric)?;
        if self.fabric != Fabric::Unknown {
            write!(f, ":{}", format_rate(self.rate))?;
        }
        for (name, own, usual) in [
            ("latency", self.latency, typical.latency),
            ("overhead", self.overhead, typical.overhead),
        ] {
            if own != usual {
                write!(f, ",{name}={}us", microseconds(own))?;
            }
        }
        if self.eager != typical.eager {
            write!(f, ",eager={}", format_size(self.eager))?;
        }
        Ok(())
    }
}

impl FromStr for Network {
    type Err = ();

    fn from_str(text: &str) -> Result<Self, ()> {
        let mut items = bare(text).split(',').map(str::trim);
        let head = items.next().ok_or(())?;
        let mut network = match head.split_once([':', ' ']) {
            None if head.parse() == Ok(Fabric::Unknown) => Self::UNKNOWN,
            Some((fabric, rate)) => {
                match (fabric.trim().parse(), parse_rate(rate.trim_start_matches([':', ' ']), None))
                {
                    (Ok(fabric @ (Fabric::Rdma | Fabric::Tcp)), Some(rate)) => {
                        Self::typical(fabric, rate)
                    }
                    _ => return Err(()),
                }
            }
            None => return Err(()),
        };
        for item in items {
            let (name, value) = item.split_once('=').ok_or(())?;
            match name.trim().to_lowercase().as_str() {
                "latency" => network.latency = parse_delay(value).ok_or(())?,
                "overhead" => network.overhead = parse_delay(value).ok_or(())?,
                "eager" => network.eager = parse_size(value).ok_or(())?,
                _ => return Err(()),
            }
        }
        Ok(network)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_network_is_written_as_it_is_read() {
        for text in
            ["rdma:200G", "tcp:100M", "unknown", "tcp:2.5G,latency=31.5us,overhead=2us,eager=8KiB"]
        {
            assert_eq!(text.parse::<Network>().unwrap().to_string(), text);
        }
        assert_eq!(" RDMA: 200 Gbit/s ".parse(), Ok(Network::typical(Fabric::Rdma, 200e9)));
        for text in ["rdma", "200G", "rdma:200", "ib:200G", "tcp:1G,latency=5", "tcp:1G,speed=2us"]
        {
            assert_eq!(text.parse::<Network>(), Err(()), "{text}");
        }
    }
}
