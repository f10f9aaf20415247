//! A server's reply to `stats`. Nothing in it is trusted.

use std::collections::BTreeMap;

use anyhow::Context;

use crate::client::{Connection, Garbage};
use crate::stats::one_word;

/// No real figure is larger. Leaving out larger ones keeps every sum finite.
const MOST: f64 = u64::MAX as f64;

#[derive(Default)]
pub(super) struct Figures(BTreeMap<String, String>);

impl Figures {
    pub(super) fn read(connection: &mut Connection, group: &str) -> anyhow::Result<Self> {
        connection.stats(group).map(Self)
    }

    /// `None` if the server answers with an error, as it does for a group that it lacks or that
    /// `-X` has disabled.
    pub(super) fn read_if_offered(
        connection: &mut Connection,
        group: &str,
    ) -> anyhow::Result<Option<Self>> {
        match Self::read(connection, group) {
            Err(error) if error.is::<Garbage>() => Ok(None),
            outcome => outcome.map(Some),
        }
    }

    /// The value, escaped for a terminal.
    pub(super) fn text(&self, name: &str) -> Option<String> {
        self.0.get(name).map(|value| one_word(value.as_bytes()))
    }

    pub(super) fn is(&self, name: &str, value: &str) -> bool {
        self.0.get(name).is_some_and(|own| own == value)
    }

    /// `None` if the figure is absent, negative or not a number.
    pub(super) fn number(&self, name: &str) -> Option<f64> {
        self.0.get(name)?.parse().ok().filter(|number| (0.0..=MOST).contains(number))
    }

    pub(super) fn number_or_zero(&self, name: &str) -> f64 {
        self.number(name).unwrap_or(0.0)
    }

    pub(super) fn required(&self, name: &str) -> anyhow::Result<f64> {
        self.number(name).with_context(|| format!("its stats have no {name}"))
    }

    /// The part before `suffix` of each name that ends in it.
    pub(super) fn rows_with<'a>(&'a self, suffix: &'a str) -> impl Iterator<Item = &'a str> {
        self.0.keys().filter_map(move |name| name.strip_suffix(suffix))
    }

    pub(super) fn is_ebbcache(&self) -> bool {
        self.0.contains_key("ebbcache_version")
    }

    /// The program and its release, from the general stats.
    pub(super) fn server(&self) -> String {
        match self.text("ebbcache_version") {
            Some(version) => format!("ebbcache {version}"),
            None => format!("memcached {}", self.text("version").unwrap_or_default()),
        }
    }
}
