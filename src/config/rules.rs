//! Tuning files: versioned TOML rules by collective, size and job shape.

use std::fmt;
use std::io::Read;
use std::ops::{Range, RangeInclusive};

use toml::Spanned;
use toml::de::{DeTable, DeValue};

use super::variables::nearest;
use super::{Collective, Layer, Pattern, TABLE, format_size, parse_range};

/// The version of the format that `circulant tune` writes, and the newest that we read.
pub const FORMAT_VERSION: usize = 1;

const MOST_BYTES: usize = 1 << 20;
const CONDITIONS: [&str; 5] = ["collective", "counts", "size", "nodes", "ranks_per_node"];
const ANY: RangeInclusive<usize> = 0..=usize::MAX;

/// What rules ask about a call, beside its collective.
pub struct Situation {
    pub counts: Pattern,
    pub size: usize,
    pub nodes: usize,
    pub ranks_per_node: usize,
}

#[derive(Debug)]
pub struct Rule {
    collective: Option<Collective>,
    counts: Option<Pattern>,
    pub size: RangeInclusive<usize>,
    nodes: RangeInclusive<usize>,
    ranks_per_node: RangeInclusive<usize>,
    pub values: Layer,
}

impl Rule {
    pub fn is_for(&self, collective: Collective) -> bool {
        self.collective.is_none_or(|only| only == collective)
    }

    pub fn fits(&self, collective: Collective, call: &Situation) -> bool {
        self.is_for(collective)
            && self.counts.is_none_or(|only| only == call.counts)
            && self.size.contains(&call.size)
            && self.nodes.contains(&call.nodes)
            && self.ranks_per_node.contains(&call.ranks_per_node)
    }

    /// Takes one `key = value` line, or says what is wrong with it.
    fn set(&mut self, key: &str, text: &str) -> Result<(), String> {
        let range =
            || parse_range(text).ok_or("a number or size, or a range such as \"4..16\"".to_owned());
        let options = || TABLE.iter().filter(|spec| spec.is_per_collective());
        match key.to_lowercase().as_str() {
            "collective" => text.parse().map(|value| self.collective = Some(value)),
            "counts" => text.parse().map(|value| self.counts = Some(value)),
            "size" => range().map(|value| self.size = value),
            "nodes" => range().map(|value| self.nodes = value),
            "ranks_per_node" => range().map(|value| self.ranks_per_node = value),
            _ => {
                let Some(spec) = options().find(|spec| spec.name.eq_ignore_ascii_case(key)) else {
                    let keys =
                        options().map(|spec| spec.name).chain(CONDITIONS).map(str::to_lowercase);
                    return Err(format!(
                        "a rule has no key `{key}` (did you mean `{}`?)",
                        nearest(key, keys)
                    ));
                };
                let value = spec.kind.parse(text).map_err(|_| spec.accepts());
                value.map(|value| self.values[spec.key as usize] = Some(value))
            }
        }
        .map_err(|accepted| format!("`{key}` is {text:?}, but accepts {accepted}"))
    }
}

impl fmt::Display for Rule {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", self.collective.map_or("any collective", Collective::name))?;
        if let Some(counts) = self.counts {
            write!(f, ", {}", counts.name())?;
        }
        let ranges = [&self.size, &self.nodes, &self.ranks_per_node];
        for (name, range) in CONDITIONS[2..].iter().zip(ranges).filter(|(_, range)| **range != ANY)
        {
            let show =
                |end: usize| if *name == "size" { format_size(end) } else { end.to_string() };
            match (*range.start(), *range.end()) {
                (first, last) if first == last => write!(f, ", {name} {}", show(first))?,
                (first, usize::MAX) => write!(f, ", {name} {}..", show(first))?,
                (first, last) => write!(f, ", {name} {}..{}", show(first), show(last))?,
            }
        }
        write!(f, ":")?;
        for (spec, value) in TABLE.iter().zip(&self.values) {
            if let Some(value) = value {
                write!(f, " {}={}", spec.name.to_lowercase(), spec.kind.format(value))?;
            }
        }
        Ok(())
    }
}

/// The text of the file at `path`: UTF-8, or UTF-16 with a byte-order mark.
pub fn read(path: &str) -> Result<String, String> {
    // Asking first keeps a pipe or a device from holding up the job.
    let about = std::fs::metadata(path).map_err(|error| error.to_string())?;
    if !about.is_file() {
        return Err("not a regular file".into());
    }
    if about.len() > MOST_BYTES as u64 {
        return Err(format!(
            "{} bytes are more than the limit of {}",
            about.len(),
            format_size(MOST_BYTES)
        ));
    }
    let mut bytes = Vec::new();
    (std::fs::File::open(path)
        .and_then(|file| file.take(MOST_BYTES as u64).read_to_end(&mut bytes)))
    .map_err(|error| error.to_string())?;
    let wide = |bytes: &[u8], unit: fn([u8; 2]) -> u16| {
        String::from_utf16_lossy(&bytes.as_chunks().0.iter().copied().map(unit).collect::<Vec<_>>())
    };
    // All that has a meaning is ASCII, so a comment in some old code page does no harm.
    let text = match &bytes[..] {
        [0xff, 0xfe, rest @ ..] => wide(rest, u16::from_le_bytes),
        [0xfe, 0xff, rest @ ..] => wide(rest, u16::from_be_bytes),
        bytes => String::from_utf8_lossy(bytes).into_owned(),
    };
    let text = text.trim_start_matches('\u{feff}').replace("\r\n", "\n").replace('\r', "\n");
    match text.as_str() {
        "" => Err("it is empty".into()),
        _ if text.contains('\0') => Err("it is not text; save it as UTF-8".into()),
        _ => Ok(text),
    }
}

/// The rules in `text`, or the line and cause of a fault.
pub fn parse(text: &str) -> Result<Vec<Rule>, String> {
    let at = |span: Range<usize>, cause: &str| {
        let line = 1 + text.bytes().take(span.start).filter(|&byte| byte == b'\n').count();
        format!("line {line}: {cause}")
    };
    let scalar = |value: &Spanned<DeValue>| {
        value
            .get_ref()
            .as_str()
            .unwrap_or_else(|| text.get(value.span()).unwrap_or_default())
            .to_owned()
    };
    let file =
        DeTable::parse(text).map_err(|error| at(error.span().unwrap_or(0..0), error.message()))?;
    let file = file.get_ref();

    let version = file.get("version").ok_or_else(|| at(0..0, "`version = 1` is missing"))?;
    if !scalar(version).parse().is_ok_and(|version| (1..=FORMAT_VERSION).contains(&version)) {
        let cause =
            format!("version {} is unknown; the newest is {FORMAT_VERSION}", scalar(version));
        return Err(at(version.span(), &cause));
    }
    if let Some(key) =
        file.keys().find(|key| !["version", "rule"].contains(&key.get_ref().as_ref()))
    {
        return Err(at(
            key.span(),
            &format!("`{}` is neither `version` nor `[[rule]]`", key.get_ref()),
        ));
    }

    let Some(rules) = file.get("rule") else { return Ok(Vec::new()) };
    let misshapen = |span| at(span, "a rule starts with `[[rule]]`");
    let rule = |entry: &Spanned<DeValue>| {
        let values = Layer::default();
        let mut rule = Rule {
            collective: None,
            counts: None,
            size: ANY,
            nodes: ANY,
            ranks_per_node: ANY,
            values,
        };
        for (key, value) in entry.get_ref().as_table().ok_or_else(|| misshapen(entry.span()))? {
            rule.set(key.get_ref(), &scalar(value)).map_err(|cause| at(key.span(), &cause))?;
        }
        Ok(rule)
    };
    rules.get_ref().as_array().ok_or_else(|| misshapen(rules.span()))?.iter().map(rule).collect()
}
