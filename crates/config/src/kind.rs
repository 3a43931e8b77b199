//! Registries: the lists from which a `type:` picks.

use schemars::{Schema, SchemaGenerator};

use crate::{Diagnostics, Node, closest};

/// One type of connection, source or step.
pub struct Kind<Context, Output> {
    /// What `type:` says.
    pub name: &'static str,
    /// The schema of its settings.
    pub schema: fn(&mut SchemaGenerator) -> Schema,
    /// Makes one from its settings, which come without `type`. It does no I/O and spawns nothing.
    pub build: fn(&Node, &Context, &mut Diagnostics) -> Option<Output>,
}

impl<Context, Output> Kind<Context, Output> {
    /// The kind that the node's `type` names, or most likely means. `noun` says what the node is.
    pub fn of<'a>(kinds: &'a [Self], noun: &str, node: &Node, d: &mut Diagnostics) -> Option<&'a Self> {
        let names = || kinds.iter().map(|kind| kind.name);
        if node.entries().is_none() {
            d.error(node.position(), format!("a {noun} is a map of settings, with a \"type\""))
                .help("write each setting as `key: value`, on a line of its own");
            return None;
        }
        let Some(written) = node.get("type") else {
            let mut keys = node.entries()?.iter().map(|(key, _)| key);
            match keys.find(|key| key.is_near("type")) {
                Some(key) => d.error(key.position(), format!("this {noun} has no \"type\"")).suggest("type", ["type"]),
                None => d.error(node.position(), format!("this {noun} has no \"type\"")).suggest("", names()),
            };
            return None;
        };
        let name: String = written.read(d)?;
        kinds.iter().find(|kind| written.is_word(kind.name)).or_else(|| {
            d.error(written.position(), format!("no {noun} type is named \"{name}\"")).suggest(&name, names());
            let meant = closest(&name, names()).filter(|meant| strsim::osa_distance(meant, &name) <= 2)?;
            kinds.iter().find(|kind| kind.name == meant)
        })
    }
}
