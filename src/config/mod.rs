//! Settings: the option table, and the variables and tuning rules that fill it in.
#![forbid(unsafe_code)]

mod names;
mod rules;
mod table;
#[cfg(test)]
mod tests;
mod value;
mod variables;

use std::fmt;

use once_cell::sync::Lazy;

pub use names::{Algorithm, Collective, Pattern};
pub use rules::{FORMAT_VERSION, Situation};
pub use table::{Key, MOST_BLOCKS, Spec, TABLE};
pub use value::{Value, format_size, parse_range, parse_size};
pub use variables::Variables;

use rules::Rule;

/// Values for some of the options.
type Layer = [Option<Value>; TABLE.len()];

static DEFAULTS: Lazy<Layer> =
    Lazy::new(|| TABLE.each_ref().map(|spec| spec.kind.parse(spec.default).ok()));

/// Where a value comes from. Earlier ones win.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Source {
    /// A variable such as `CIRCULANT_BCAST_WINDOW`.
    CollectiveVariable,
    /// A variable such as `CIRCULANT_WINDOW`.
    Variable,
    /// A rule of the tuning file.
    Rule,
    /// The option table.
    Default,
}

/// What a job was told.
#[derive(Debug, Default)]
pub struct Settings {
    general: Layer,
    specific: [Layer; Collective::ALL.len()],
    rules: Vec<Rule>,
}

/// How to cut the data.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Cut {
    /// By the square-root rules.
    Auto,
    /// Into blocks of so many bytes.
    Size(usize),
    /// The largest share into so many blocks.
    Count(usize),
}

/// The settings for one call.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Tuning {
    /// The algorithm that is asked for.
    pub algorithm: Algorithm,
    /// Smaller calls go native.
    pub min_size: usize,
    /// How to cut the data.
    pub cut: Cut,
    /// The upper limit of the square-root rules, and of packed messages.
    pub max_block_size: usize,
    /// The paper's F.
    pub f: f64,
    /// The paper's G.
    pub g: f64,
    /// Sends in flight.
    pub window: usize,
}

impl Settings {
    /// This process's settings, with a line for each thing that is wrong with them.
    pub fn from_environment() -> (Self, Vec<String>) {
        let mut problems = Vec::new();
        let mut settings = Variables::from_environment().parse(&mut problems);
        let text = settings.read_tuning_file(&mut problems);
        settings.add_rules(&text, &mut problems);
        (settings, problems)
    }

    /// The text of the tuning file; empty if there is none that can be read.
    pub fn read_tuning_file(&self, problems: &mut Vec<String>) -> String {
        let text = self.text(Key::TuningFile).map_or(Ok(String::new()), rules::read);
        text.map_err(|cause| problems.push(self.about_tuning_file(cause))).unwrap_or_default()
    }

    /// Takes the rules of a tuning file's `text`: all of them, or none if it is broken.
    pub fn add_rules(&mut self, text: &str, problems: &mut Vec<String>) {
        if !text.is_empty() {
            let parsed =
                rules::parse(text).map_err(|cause| problems.push(self.about_tuning_file(cause)));
            self.rules = parsed.unwrap_or_default();
        }
    }

    fn about_tuning_file(&self, cause: impl fmt::Display) -> String {
        let path = self.text(Key::TuningFile).unwrap_or_default();
        format!("CIRCULANT_TUNING_FILE {path}: {cause}; using the defaults")
    }

    /// The rules of the tuning file, a line each.
    pub fn rules(&self) -> impl Iterator<Item = String> {
        self.rules.iter().map(Rule::to_string)
    }

    fn find<'a>(
        &'a self,
        key: Key,
        collective: Option<Collective>,
        rule: Option<&'a Rule>,
    ) -> (Option<&'a Value>, Source) {
        let layers = [
            (
                collective.map(|collective| &self.specific[collective as usize]),
                Source::CollectiveVariable,
            ),
            (Some(&self.general), Source::Variable),
            (rule.map(|rule| &rule.values), Source::Rule),
        ];
        (layers
            .into_iter()
            .find_map(|(layer, source)| Some((Some(layer?[key as usize].as_ref()?), source))))
        .unwrap_or_else(|| (DEFAULTS[key as usize].as_ref(), Source::Default))
    }

    /// The value of `key` as a user would write it, and its source, leaving tuning rules aside.
    pub fn describe(&self, key: Key, collective: Option<Collective>) -> (String, Source) {
        let (value, source) = self.find(key, collective, None);
        (value.map(|value| key.spec().kind.format(value)).unwrap_or_default(), source)
    }

    /// The value of a job-wide option that takes text, unless it is off.
    pub fn text(&self, key: Key) -> Option<&str> {
        match self.find(key, None, None).0 {
            Some(Value::Text(text)) => Some(text),
            _ => None,
        }
    }

    /// Whether a job-wide option has a value other than off.
    pub fn is_on(&self, key: Key) -> bool {
        self.find(key, None, None).0.is_some_and(|value| *value != Value::Off)
    }

    /// The settings for a call of `collective`, under the first rule that fits `situation`.
    pub fn tuning(&self, collective: Collective, situation: Option<&Situation>) -> Tuning {
        let fits =
            |rule: &&Rule| situation.is_some_and(|situation| rule.fits(collective, situation));
        self.resolve(collective, self.rules.iter().find(fits))
    }

    /// The bytes below which `collective` goes native on any communicator; `usize::MAX` if always.
    pub fn floor(&self, collective: Collective) -> usize {
        let floor = |rule: Option<&Rule>| match self.resolve(collective, rule) {
            Tuning { algorithm: Algorithm::Native, .. } => usize::MAX,
            tuning => tuning.min_size.max(rule.map_or(0, |rule| *rule.size.start())),
        };
        let rules = self.rules.iter().filter(|rule| rule.is_for(collective));
        rules.map(Some).map(floor).fold(floor(None), usize::min)
    }

    fn resolve(&self, collective: Collective, rule: Option<&Rule>) -> Tuning {
        let find = |key| self.find(key, Some(collective), rule);
        let number = |key| match find(key) {
            (Some(&Value::Number(number)), source) => (Some(number), source),
            (_, source) => (None, source),
        };
        let factor =
            |key| if let Some(&Value::Factor(factor)) = find(key).0 { factor } else { 1.0 };
        let (algorithm, chosen_by) = match find(Key::Algorithm) {
            (Some(&Value::Algorithm(algorithm)), source) => (algorithm, source),
            (_, source) => (Algorithm::Auto, source),
        };
        let (min_size, limited_by) = number(Key::MinSize);
        // A forced algorithm runs at any size, but a variable's limit still overrides a rule.
        let is_limited = algorithm == Algorithm::Auto
            || (chosen_by == Source::Rule && limited_by < Source::Rule);
        let cut = match (number(Key::Blocks), number(Key::BlockSize)) {
            ((Some(blocks), source), (_, other)) if source <= other => Cut::Count(blocks),
            (_, (Some(bytes), _)) => Cut::Size(bytes),
            _ => Cut::Auto,
        };
        Tuning {
            algorithm,
            min_size: min_size.filter(|_| is_limited).unwrap_or(0),
            cut,
            max_block_size: number(Key::MaxBlockSize).0.unwrap_or(usize::MAX),
            f: factor(Key::FactorF),
            g: factor(Key::FactorG),
            window: number(Key::Window).0.unwrap_or(1),
        }
    }
}
