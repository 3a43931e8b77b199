//! Filling a [`Document`] from what serde_json reads.

use std::fmt::{self, Write};

use serde::de::{DeserializeSeed, Deserializer, Error, MapAccess, SeqAccess, Visitor};

use super::{DEEPEST, Document, MOST_UNINDEXED, Node};

/// Positions are 32 bits, and neither buffer ends up with twice as many as the JSON has bytes.
const LONGEST: usize = (u32::MAX / 2) as usize;

impl Document {
    /// An error that [`serde_json::Error::is_data`] is valid JSON that passes a limit.
    pub fn parse(json: &str) -> Result<Self, serde_json::Error> {
        if json.len() > LONGEST {
            return Err(Error::custom("the JSON is too long: the limit is 2GiB"));
        }
        // Each node but the root has one of these marks, if an entry of an index has a second colon.
        let weight = |byte: &u8| b",::[{".iter().map(|mark| u8::from(mark == byte)).sum::<u8>();
        let marks = json.as_bytes().chunks(96).map(|part| usize::from(part.iter().map(weight).sum::<u8>()));
        // Text may be full of marks, but nothing is denser than `"":0,` with its three nodes.
        let most = marks.sum::<usize>().min(json.len() / 5 * 3 + 3) + 2;
        let document = Self { text: String::with_capacity(json.len()), nodes: vec![Node::Null; most] };
        let mut builder = Builder { json, document, closed: 0, open: most, depth: 0, is_number: false };
        let mut reader = serde_json::Deserializer::from_str(json);
        reader.disable_recursion_limit();
        builder.deserialize(&mut reader)?;
        reader.end()?;
        let Builder { mut document, closed, open, .. } = builder;
        document.nodes[closed] = document.nodes[open];
        document.nodes.truncate(closed + 1);
        if 4 * closed < most {
            document.nodes.shrink_to_fit();
        }
        Ok(document)
    }
}

struct Builder<'a> {
    json: &'a str,
    document: Document,
    /// The nodes before this are in their places.
    closed: usize,
    /// Those from here on, last first, belong to a list or an object that has not ended yet. So one buffer does for both.
    open: usize,
    depth: usize,
    /// serde_json presents a decimal as an object, under a name of its own. This says that one has begun.
    is_number: bool,
}

impl Builder<'_> {
    fn add<E>(&mut self, node: Node) -> Result<(), E> {
        self.open -= 1;
        self.document.nodes[self.open] = node;
        Ok(())
    }

    fn add_number<E>(&mut self, digits: impl fmt::Display) -> Result<(), E> {
        let start = self.document.text.len() as u32;
        let _ = write!(self.document.text, "{digits}");
        self.add(Node::Number(start, self.document.text.len() as u32))
    }

    fn descend<E: Error>(&mut self) -> Result<(), E> {
        self.depth += 1;
        match self.depth > DEEPEST {
            true => Err(E::custom(format_args!("the JSON is nested too deeply: the limit on its depth is {DEEPEST}"))),
            false => Ok(()),
        }
    }

    /// Ends the list or the object that began when `open` was `first`, and gives their range.
    fn close(&mut self, first: usize) -> (u32, u32) {
        self.depth -= 1;
        let (nodes, start) = (&mut self.document.nodes, self.closed);
        nodes[self.open..first].reverse();
        nodes.copy_within(self.open..first, start);
        (self.closed, self.open) = (start + first - self.open, first);
        (start as u32, self.closed as u32)
    }
}

impl<'de> DeserializeSeed<'de> for &mut Builder<'_> {
    type Value = ();

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<(), D::Error> {
        deserializer.deserialize_any(self)
    }
}

impl<'de> Visitor<'de> for &mut Builder<'_> {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("a JSON value")
    }

    fn visit_unit<E>(self) -> Result<(), E> {
        self.add(Node::Null)
    }

    fn visit_bool<E>(self, value: bool) -> Result<(), E> {
        self.add(Node::Bool(value))
    }

    fn visit_u64<E>(self, value: u64) -> Result<(), E> {
        self.add_number(value)
    }

    fn visit_i64<E>(self, value: i64) -> Result<(), E> {
        self.add_number(value)
    }

    fn visit_borrowed_str<E: Error>(self, text: &'de str) -> Result<(), E> {
        self.is_number = !self.json.as_bytes().as_ptr_range().contains(&text.as_ptr());
        if self.is_number { Ok(()) } else { self.visit_str(text) }
    }

    fn visit_str<E>(self, text: &str) -> Result<(), E> {
        let start = self.document.text.len() as u32;
        self.document.text.push_str(text);
        self.add(Node::Text(start, self.document.text.len() as u32))
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<(), A::Error> {
        let first = self.open;
        self.descend()?;
        while items.next_element_seed(&mut *self)?.is_some() {}
        let (start, end) = self.close(first);
        self.add(Node::List(start, end))
    }

    fn visit_map<A: MapAccess<'de>>(self, mut fields: A) -> Result<(), A::Error> {
        let first = self.open;
        let mut name = fields.next_key_seed(&mut *self)?;
        if std::mem::take(&mut self.is_number) {
            return self.add_number(fields.next_value::<String>()?);
        }
        self.descend()?;
        while name.is_some() {
            fields.next_value_seed(&mut *self)?;
            name = fields.next_key_seed(&mut *self)?;
        }
        let (start, end) = self.close(first);
        if (end - start) as usize / 2 > MOST_UNINDEXED {
            let mut index: Vec<u32> = (start..end).step_by(2).collect();
            index.sort_by_key(|&at| self.document.name(at));
            for at in index {
                self.document.nodes[self.closed] = Node::Name(at);
                self.closed += 1;
            }
        }
        self.add(Node::Object(start, end))
    }
}
