//! The connections of a configuration, by name.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use hookspan_config::{At, Diagnostics};

use crate::Connection;

#[derive(Clone, Default)]
pub struct Connections {
    built: BTreeMap<String, Arc<Connection>>,
    broken: BTreeSet<String>,
}

impl Connections {
    pub fn insert(&mut self, connection: Arc<Connection>) {
        self.built.insert(connection.name().into(), connection);
    }

    /// Notes a connection whose own mistakes were reported, so that its users draw no second error.
    pub fn declare_broken(&mut self, name: &str) {
        self.broken.insert(name.into());
    }

    pub fn get(&self, name: &str) -> Option<&Arc<Connection>> {
        self.built.get(name)
    }

    pub fn iter(&self) -> impl Iterator<Item = &Arc<Connection>> {
        self.built.values()
    }

    /// The connection that a step or a source names. It must have one of the `allowed` types. With none
    /// given, it may have any that takes HTTP requests.
    pub fn resolve(&self, name: &At<String>, allowed: &[&str], d: &mut Diagnostics) -> Option<Arc<Connection>> {
        let fits = |connection: &Connection| match allowed {
            [] => connection.broker().is_err(),
            _ => allowed.contains(&connection.type_name()),
        };
        let wanted = name.trim();
        let error = match self.get(wanted) {
            Some(connection) if fits(connection) => return Some(connection.clone()),
            None if self.broken.contains(wanted) => return None,
            Some(connection) => {
                let (has, needs) =
                    (connection.type_name(), if allowed.is_empty() { "http".into() } else { allowed.join(" or ") });
                d.error(&name.position, format!("connection \"{wanted}\" has type {has}, and this needs type {needs}"))
            }
            None => d.error(&name.position, format!("no connection is named \"{wanted}\"")),
        };
        let fitting = self.iter().filter(|connection| fits(connection)).map(|connection| connection.name());
        let candidates: Vec<_> = fitting.chain(self.broken.iter().map(String::as_str)).collect();
        match allowed.first() {
            _ if !candidates.is_empty() => error.suggest(wanted, candidates),
            Some(needed) => error.help(format!("add one with `type: {needed}` under `connections:`")),
            None => error.help("add it under `connections:`"),
        };
        None
    }
}
