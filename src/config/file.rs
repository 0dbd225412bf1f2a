//! Tuning files: versioned TOML, read whole or not at all, and added to without loss.

use std::io::Read;
use std::ops::Range;
use std::path::Path;

use toml_edit::{ArrayOfTables, Document, DocumentMut, Item, Table, TableLike, Value};

use super::Rule;
use super::kinds::{Kind, Networks};
use crate::network::Network;
use crate::units::{doubt, format_size};

/// The newest version of the format. It adds `network` to version 1.
const FORMAT_VERSION: i64 = 2;

const MOST_BYTES: usize = 1 << 20;
const EMPTY: &str = "it is empty";

const HEADING: &str = "\
# Tuning rules for circulant-mpi. Load them with CIRCULANT_TUNING_FILE.
# A call follows the first rule that fits it, or else the defaults. Variables override both.
version = 1
";

/// What a tuning file holds.
#[derive(Clone, Debug, Default)]
pub struct TuningFile {
    /// In the order in which they are tried.
    pub rules: Vec<Rule>,
    pub(super) network: Option<Network>,
    /// A line for each value that may not mean what it says.
    pub(super) doubts: Vec<String>,
}

/// A rule to be added to a file.
pub struct NewRule {
    pub rule: Rule,
    /// The comment above it.
    pub remark: String,
}

/// The text of the file at `path`: UTF-8, or UTF-16 with a byte-order mark.
pub fn read(path: &Path) -> Result<String, String> {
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
    // Text that is copied from a web page has no-break spaces.
    let text = text.replace('\u{a0}', " ");
    let text = text.trim_start_matches('\u{feff}').replace("\r\n", "\n").replace('\r', "\n");
    match text.as_str() {
        _ if text.trim().is_empty() => Err(EMPTY.into()),
        _ if text.contains('\0') => Err("it is not text; save it as UTF-8".into()),
        _ => Ok(text),
    }
}

/// A file's text, for naming the place of a fault.
struct Source<'a>(&'a str);

impl Source<'_> {
    fn at(&self, span: Option<Range<usize>>, cause: &str) -> String {
        let before = self.0.bytes().take(span.map_or(0, |span| span.start));
        format!("line {}: {cause}", 1 + before.filter(|&byte| byte == b'\n').count())
    }

    /// A string's content, or any other value as it is written.
    fn scalar<'a>(&'a self, item: &'a Item) -> &'a str {
        item.as_str().or_else(|| self.0.get(item.span()?)).unwrap_or_default()
    }

    fn rule(&self, table: &dyn TableLike, doubts: &mut Vec<String>) -> Result<Rule, String> {
        let mut rule = Rule::default();
        for (key, item) in table.iter() {
            let (text, span) = (self.scalar(item), table.key(key).and_then(|key| key.span()));
            rule.set(key, text).map_err(|cause| self.at(span.clone(), &cause))?;
            doubts.extend(doubt(text).map(|doubt| self.at(span, &doubt)));
        }
        Ok(rule)
    }
}

/// The tables of `[[rule]]`, or of an array that is written inline.
fn tables(item: &Item) -> Option<Vec<&dyn TableLike>> {
    match item {
        Item::ArrayOfTables(tables) => Some(tables.iter().map(|table| table as _).collect()),
        _ => item.as_array()?.iter().map(|value| Some(value.as_inline_table()? as _)).collect(),
    }
}

impl TuningFile {
    /// The content of `text`, or the line and cause of a fault.
    pub(crate) fn parse(text: &str) -> Result<Self, String> {
        let source = Source(text);
        let document =
            Document::parse(text).map_err(|error| source.at(error.span(), error.message()))?;
        let version =
            document.get("version").ok_or_else(|| source.at(None, "`version = 1` is missing"))?;
        if !source
            .scalar(version)
            .parse()
            .is_ok_and(|version| (1..=FORMAT_VERSION).contains(&version))
        {
            let cause = format!(
                "version {} is unknown; the newest is {FORMAT_VERSION}",
                source.scalar(version)
            );
            return Err(source.at(version.span(), &cause));
        }

        let mut file = Self::default();
        for (key, item) in document.iter() {
            let at = |cause: &str| source.at(document.key(key).and_then(|key| key.span()), cause);
            match key {
                "version" => {}
                "network" => {
                    let text = source.scalar(item);
                    let refusal = |()| {
                        at(&format!("`network` is {text:?}, but accepts {}", Networks.accepts()))
                    };
                    file.network = Some(text.parse().map_err(refusal)?);
                }
                "rule" => {
                    for table in tables(item).ok_or_else(|| at("a rule starts with `[[rule]]`"))? {
                        file.rules.push(source.rule(table, &mut file.doubts)?);
                    }
                }
                _ => {
                    return Err(at(&format!(
                        "`{key}` is none of `version`, `network` and `[[rule]]`"
                    )));
                }
            }
        }
        Ok(file)
    }

    /// The text of the tuning file at `path`, or of a new one if there is nothing yet. Refuses any other
    /// file, since adding to it would harm it.
    pub fn text_to_add_to(path: &Path) -> Result<String, String> {
        let text = match read(path) {
            Err(cause) if cause == EMPTY || !path.exists() => HEADING.into(),
            text => text?,
        };
        Self::parse(&text)
            .map_err(|cause| format!("it is there, and is no tuning file: {cause}"))?;
        Ok(text)
    }

    /// The tuning file `text` with `network`, and with `new` rules in front of its own. Those that have
    /// the conditions of a new one are left out. All else stays as it is written.
    pub(crate) fn merge(
        text: &str,
        network: Option<Network>,
        new: &[NewRule],
    ) -> Result<String, String> {
        let old = Self::parse(text)?;
        let mut document: DocumentMut =
            text.parse().map_err(|error: toml_edit::TomlError| error.to_string())?;
        if let Some(network) = network {
            for (key, value) in
                [("version", FORMAT_VERSION.into()), ("network", Value::from(network.to_string()))]
            {
                let decor =
                    document.get(key).and_then(Item::as_value).map(|old| old.decor().clone());
                document[key] = Item::Value(value);
                document[key]
                    .as_value_mut()
                    .into_iter()
                    .for_each(|new| *new.decor_mut() = decor.clone().unwrap_or_default());
            }
        }

        let kept = document
            .remove("rule")
            .and_then(|rules| rules.into_array_of_tables().ok())
            .unwrap_or_default();
        let is_outdated = |old: &Rule| new.iter().any(|new| new.rule.has_conditions_of(old));
        let kept = kept
            .into_iter()
            .zip(&old.rules)
            .filter(|(_, rule)| !is_outdated(rule))
            .map(|(table, _)| table);
        let mut rules = ArrayOfTables::new();
        for (position, mut table) in (1..).zip(new.iter().map(NewRule::table).chain(kept)) {
            table.set_position(Some(position));
            rules.push(table);
        }
        document.insert("rule", Item::ArrayOfTables(rules));
        let text = document.to_string();
        if text.len() > MOST_BYTES {
            return Err(format!("it would be over the limit of {}", format_size(MOST_BYTES)));
        }
        Ok(text)
    }
}

impl NewRule {
    fn table(&self) -> Table {
        let value =
            |text: String| text.parse::<i64>().map_or_else(|_| Value::from(text), Value::from);
        let mut table: Table = self.rule.lines().map(|(key, text)| (key, value(text))).collect();
        table.decor_mut().set_prefix(format!("\n# {}\n", self.remark));
        table
    }
}
