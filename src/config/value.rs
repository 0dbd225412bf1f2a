//! The kinds of value that options take, as users write them.

use std::ops::RangeInclusive;

use tracing_subscriber::filter::{LevelFilter, Targets};

use super::Algorithm;

#[derive(Clone, Debug, PartialEq)]
pub enum Value {
    /// Switched off, or left to the library.
    Off,
    On,
    Algorithm(Algorithm),
    Number(usize),
    Factor(f64),
    Text(String),
}

#[derive(Debug)]
pub enum Kind {
    Algorithm,
    Size { least: usize, most: usize, auto: bool },
    Count { most: usize, auto: bool },
    Factor,
    Switch,
    Path,
    Names,
    Report,
    Filter,
}

/// Why a text is not a value as it stands.
pub enum Objection {
    Unreadable,
    /// With the nearest value that is in range.
    OutOfRange(Value),
}

const FACTORS: RangeInclusive<f64> = 0.01..=1e6;

impl Kind {
    pub fn parse(&self, text: &str) -> Result<Value, Objection> {
        let text = text.trim();
        let word = text.to_lowercase();
        let value = match *self {
            Self::Size { auto: true, .. } | Self::Count { auto: true, .. } if word == "auto" => {
                Some(Value::Off)
            }
            Self::Size { .. } => parse_size(text).map(Value::Number),
            Self::Count { .. } => {
                number(&word).filter(|count| count.fract() == 0.0).map(whole).map(Value::Number)
            }
            Self::Factor => number(&word).map(Value::Factor),
            Self::Algorithm => text.parse().ok().map(Value::Algorithm),
            Self::Switch => switch(&word),
            Self::Report if word.ends_with(".json") => Some(Value::Text(text.into())),
            Self::Report => switch(&word),
            Self::Path => (!text.is_empty()).then(|| Value::Text(text.into())),
            Self::Names => list(&word, |name| !name.is_empty()),
            Self::Filter => list(&word, is_directive),
        }
        .ok_or(Objection::Unreadable)?;
        let nearest = match (self, &value) {
            (&Self::Size { least, most, .. }, &Value::Number(bytes)) => {
                Value::Number(bytes.clamp(least, most))
            }
            (&Self::Count { most, .. }, &Value::Number(count)) => {
                Value::Number(count.clamp(1, most))
            }
            (_, Value::Factor(factor)) => {
                Value::Factor(factor.clamp(*FACTORS.start(), *FACTORS.end()))
            }
            _ => return Ok(value),
        };
        if nearest == value { Ok(value) } else { Err(Objection::OutOfRange(nearest)) }
    }

    pub fn format(&self, value: &Value) -> String {
        match (self, value) {
            (Self::Size { .. } | Self::Count { .. }, Value::Off) => "auto".into(),
            (Self::Size { .. }, &Value::Number(bytes)) => format_size(bytes),
            (_, Value::Off) => "0".into(),
            (_, Value::On) => "1".into(),
            (_, Value::Algorithm(algorithm)) => algorithm.name().into(),
            (_, Value::Number(number)) => number.to_string(),
            (_, Value::Factor(factor)) => factor.to_string(),
            (_, Value::Text(text)) => text.clone(),
        }
    }

    pub fn accepts(&self) -> String {
        let or_auto = |auto| if auto { "auto, or " } else { "" };
        match *self {
            Self::Algorithm => format!("one of {}", Algorithm::ALL.map(Algorithm::name).join(", ")),
            Self::Size { most: usize::MAX, .. } => "a size such as 32K or 1MiB".into(),
            Self::Size { least, most, auto } => {
                format!(
                    "{}a size such as 32K or 1MiB, from {least} to {}",
                    or_auto(auto),
                    format_size(most)
                )
            }
            Self::Count { most, auto } => {
                format!("{}a whole number from 1 to {most}", or_auto(auto))
            }
            Self::Factor => format!("a number from {} to {}", FACTORS.start(), FACTORS.end()),
            Self::Switch => "0 or 1".into(),
            Self::Path => "a file name".into(),
            Self::Names => "names between commas, such as a,a,b,b".into(),
            Self::Report => "0, 1, or a file name that ends in .json".into(),
            Self::Filter => "a tracing filter such as debug or circulant_mpi::context=debug".into(),
        }
    }
}

fn number(word: &str) -> Option<f64> {
    word.trim()
        .replace('_', "")
        .parse()
        .ok()
        .filter(|number: &f64| number.is_finite() && *number >= 0.0)
}

#[expect(clippy::cast_possible_truncation, clippy::cast_sign_loss, reason = "saturates")]
fn whole(number: f64) -> usize {
    number as usize
}

fn switch(word: &str) -> Option<Value> {
    match word {
        "1" | "on" | "yes" | "true" => Some(Value::On),
        "0" | "off" | "no" | "false" => Some(Value::Off),
        _ => None,
    }
}

fn list(word: &str, is_item: impl Fn(&str) -> bool) -> Option<Value> {
    let word: String = word.split_whitespace().collect();
    word.split(',').all(is_item).then(|| Value::Text(word.clone()))
}

/// `tracing` would take any misspelt level for the name of a target, and log nothing.
fn is_directive(text: &str) -> bool {
    let is_level = !text.is_empty() && text.parse::<LevelFilter>().is_ok();
    is_level || (text.starts_with("circulant") && text.parse::<Targets>().is_ok())
}

/// Bytes from a text such as `4096`, `32K` or `1.5 MiB`. All the prefixes are powers of 1024.
pub fn parse_size(text: &str) -> Option<usize> {
    let word = text.trim().to_lowercase();
    let (digits, unit) = word.split_at(word.trim_end_matches(char::is_alphabetic).len());
    let power = match unit {
        "" | "b" => 0,
        "k" | "kb" | "ki" | "kib" => 1,
        "m" | "mb" | "mi" | "mib" => 2,
        "g" | "gb" | "gi" | "gib" => 3,
        "t" | "tb" | "ti" | "tib" => 4,
        _ => return None,
    };
    number(digits)
        .filter(|bytes| power > 0 || bytes.fract() == 0.0)
        .map(|n| whole(n * 1024f64.powi(power)))
}

/// `bytes` in the largest unit that divides it.
pub fn format_size(bytes: usize) -> String {
    let power = if bytes == 0 { 0 } else { (bytes.trailing_zeros() / 10).min(3) };
    format!("{}{}", bytes >> (10 * power), ["", "KiB", "MiB", "GiB"][power as usize])
}

/// An inclusive range from `A`, `A..B`, `A..` or `..B`, where each end is a size or a number.
pub fn parse_range(text: &str) -> Option<RangeInclusive<usize>> {
    let Some((first, last)) = text.split_once("..") else {
        return parse_size(text).map(|only| only..=only);
    };
    let end = |text: &str, open| if text.trim().is_empty() { Some(open) } else { parse_size(text) };
    Some(end(first, 0)?..=end(last.trim_start_matches('='), usize::MAX)?)
        .filter(|range| !range.is_empty())
}
