//! The `CIRCULANT_*` environment variables.

use std::collections::BTreeMap;

use strum::VariantArray;

use super::kinds::Objection;
use super::{Collective, Settings, Source, Spec, TABLE};

/// Names and values, as the user wrote them.
#[derive(Debug, Default)]
pub struct Variables(pub BTreeMap<String, String>);

/// Every option, for all collectives and for each.
fn all() -> impl Iterator<Item = (&'static Spec, Option<Collective>)> {
    let specific = TABLE.iter().filter(|spec| spec.is_per_collective);
    (TABLE.iter().map(|spec| (spec, None))).chain(specific.flat_map(|spec| {
        Collective::VARIANTS.iter().map(move |&collective| (spec, Some(collective)))
    }))
}

/// The one of `names` that is most like `typed`.
pub(super) fn nearest(typed: &str, names: impl Iterator<Item = String>) -> String {
    let typed = typed.to_lowercase();
    // A name that was only cut short is nearer than its missing letters make it seem.
    let distance = |name: &String| match name.to_lowercase() {
        name if name.starts_with(&typed) => (1, name.len()),
        name => (strsim::damerau_levenshtein(&typed, &name), 0),
    };
    names.min_by_key(distance).unwrap_or_default()
}

impl Variables {
    /// Those of this process. An empty one counts as unset.
    pub fn from_environment() -> Self {
        let text = |os: std::ffi::OsString| os.to_string_lossy().into_owned();
        let is_ours = |(name, value): &(String, String)| {
            name.to_uppercase().starts_with("CIRCULANT_") && !crate::units::bare(value).is_empty()
        };
        Self(
            std::env::vars_os()
                .map(|(name, value)| (text(name), text(value)))
                .filter(is_ours)
                .collect(),
        )
    }

    /// The settings that they make, with a line in `problems` for each that is wrong.
    pub fn parse(&self, problems: &mut Vec<String>) -> Settings {
        let mut settings = Settings::default();
        for (name, text) in &self.0 {
            let Some((spec, collective)) =
                all().find(|(spec, collective)| spec.variable(*collective) == *name)
            else {
                let nearest =
                    nearest(name, all().map(|(spec, collective)| spec.variable(collective)));
                problems.push(format!(
                    "{name} is not a setting and is ignored; did you mean {nearest}?"
                ));
                continue;
            };
            let layer = collective
                .map_or(&mut settings.general, |one| &mut settings.specific[one as usize]);
            if let Err(objection) = (spec.set)(layer, text) {
                let used = match objection {
                    Objection::Unreadable => "the default".into(),
                    Objection::OutOfRange(()) => (spec.show)(layer).unwrap_or_default(),
                };
                problems.push(format!(
                    "{name} is {text:?}, but accepts {}; using {used}",
                    (spec.accepts)()
                ));
            }
        }
        settings
    }
}

impl Settings {
    /// The variables that mean something else in `other`.
    pub(crate) fn differences(&self, other: &Self) -> Vec<String> {
        let differs = |&(spec, collective): &(&Spec, Option<Collective>)| {
            let [ours, theirs] = [self, other].map(|settings| settings.describe(spec, collective));
            let is_inherited =
                collective.is_some() && ![ours.1, theirs.1].contains(&Source::CollectiveVariable);
            ours.0 != theirs.0 && !is_inherited
        };
        all().filter(differs).map(|(spec, collective)| spec.variable(collective)).collect()
    }
}
