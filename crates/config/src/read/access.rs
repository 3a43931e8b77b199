//! Walks the items of a list and the entries of a map, and matches keys to a struct's fields.

use serde::de::value::StrDeserializer;
use serde::de::{DeserializeSeed, Error as _, MapAccess, SeqAccess};

use super::Error;
use super::deserializer::Reader;
use crate::{Node, closest};

/// What other tools call a setting, and what it is called here.
const OTHER_NAMES: &[(&str, &str)] =
    &[("if", "when"), ("condition", "when"), ("filter", "when"), ("source", "from"), ("sources", "from")];

/// Adds a step to the error's path as it passes up through a list or a map.
fn through(index: usize) -> impl FnOnce(Error) -> Error {
    move |mut error| {
        error.path.push(index);
        error
    }
}

pub(super) struct Items<'a> {
    parent: Reader<'a>,
    items: std::iter::Enumerate<std::slice::Iter<'a, Node>>,
}

impl<'a> Items<'a> {
    pub fn of(parent: Reader<'a>, items: &'a [Node]) -> Self {
        Self { parent, items: items.iter().enumerate() }
    }

    /// The node itself, as a list of one.
    pub fn only(reader: Reader<'a>) -> Self {
        Self::of(reader, std::slice::from_ref(reader.node))
    }
}

impl<'de> SeqAccess<'de> for Items<'_> {
    type Error = Error;

    fn next_element_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<Option<S::Value>, Error> {
        let Some((index, node)) = self.items.next() else { return Ok(None) };
        let item = seed.deserialize(Reader { node, ..self.parent }).map(Some);
        if self.parent.node.items().is_some() { item.map_err(through(index)) } else { item }
    }
}

pub(super) struct Entries<'a> {
    parent: Reader<'a>,
    entries: &'a [(Node, Node)],
    /// The entries still to read, each with the struct field that it sets.
    pending: std::vec::IntoIter<(usize, Option<&'static str>)>,
    current: Option<(usize, Option<&'static str>)>,
}

impl<'a> Entries<'a> {
    pub fn of_map(parent: Reader<'a>, entries: &'a [(Node, Node)]) -> Self {
        let pending: Vec<_> = (0..entries.len()).map(|index| (index, None)).collect();
        Self { parent, entries, pending: pending.into_iter(), current: None }
    }

    /// Reports the keys that are no field. A misspelt key is read as the field it most likely means,
    /// so that its value is checked and the field is not reported as missing.
    pub fn of_struct(parent: Reader<'a>, entries: &'a [(Node, Node)], fields: &'static [&'static str]) -> Self {
        let mut d = parent.findings.diagnostics.borrow_mut();
        let mut pending: Vec<(usize, Option<&'static str>)> = Vec::new();
        for (index, (key, _)) in entries.iter().enumerate() {
            let taken = |field| pending.iter().find(|(_, other)| *other == Some(field)).map(|(first, _)| *first);
            if let Some(&field) = fields.iter().find(|field| key.is_word(field)) {
                match taken(field) {
                    Some(first) => {
                        let first = entries[first].0.position();
                        d.error(key.position(), format!("\"{field}\" is defined twice")).also(first, "first here");
                    }
                    None => pending.push((index, Some(field))),
                }
                continue;
            }
            // In `{token:abc}` the value is a part of the key, and may be a secret.
            let written = key.as_str().unwrap_or_default();
            let name = written.split([':', '=']).next().unwrap_or(written);
            let is_free = |field: &'static str| taken(field).is_none() && parent.node.get(field).is_none();
            let ours = OTHER_NAMES.iter().find(|(theirs, ours)| *theirs == name && fields.contains(ours));
            let sought = ours.map_or(name, |(_, ours)| ours);
            let meant = closest(sought, fields.iter().copied().filter(|field| is_free(field)));
            let error = d.error(key.position(), format!("unknown setting \"{name}\""));
            match meant {
                Some(field) if field == name => error.help("a key ends with a colon and a space"),
                Some(field) => error.suggest(field, [field]),
                None => error.suggest(name, fields),
            };
            if meant.is_some() {
                pending.push((index, meant));
            }
        }
        Self { parent, entries, pending: pending.into_iter(), current: None }
    }
}

impl<'de> MapAccess<'de> for Entries<'_> {
    type Error = Error;

    fn next_key_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<Option<S::Value>, Error> {
        self.current = self.pending.next();
        match self.current {
            None => Ok(None),
            Some((_, Some(field))) => seed.deserialize(StrDeserializer::new(field)).map(Some),
            Some((index, None)) => {
                let key = &self.entries[index].0;
                let key = Node::text(key.as_str().unwrap_or_default(), key.position.clone());
                seed.deserialize(Reader { node: &key, ..self.parent }).map(Some).map_err(through(index))
            }
        }
    }

    fn next_value_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<S::Value, Error> {
        let (index, field) = self.current.ok_or_else(|| Error::custom("a value was read before its key"))?;
        let (key, node) = &self.entries[index];
        let setting = field.or(key.as_str()).unwrap_or_default();
        seed.deserialize(Reader { node, setting, ..self.parent }).map_err(through(index))
    }
}
