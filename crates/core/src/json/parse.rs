//! Filling a [`Document`] from what serde_json reads.

use std::fmt::{self, Write};

use serde::de::{DeserializeSeed, Deserializer, Error, MapAccess, SeqAccess, Visitor};

use super::{DEEPEST, Document, MOST_UNINDEXED, Node};

/// Positions are 32 bits, and neither buffer can have twice as many as the JSON has bytes.
const LONGEST: usize = (u32::MAX / 2) as usize;

impl Document {
    /// An error that [`serde_json::Error::is_data`] is valid JSON that passes a limit.
    pub fn parse(json: &str) -> Result<Self, serde_json::Error> {
        if json.len() > LONGEST {
            return Err(Error::custom("the JSON is too long: the limit is 2GiB"));
        }
        // Each name or value but the first follows one of these. A buffer that had to double would need thrice the room.
        let count = |part: &[u8]| {
            part.iter().map(|byte| u8::from(b",:[{".iter().fold(false, |is, mark| is | (mark == byte)))).sum::<u8>()
        };
        let most = json.as_bytes().chunks(128).map(|part| usize::from(count(part))).sum::<usize>() + 1;
        let document = Self { text: String::with_capacity(json.len()), nodes: Vec::with_capacity(most) };
        let mut builder = Builder { json, document, open: Vec::with_capacity(64), depth: 0, is_number: false };
        let mut reader = serde_json::Deserializer::from_str(json);
        reader.disable_recursion_limit();
        builder.deserialize(&mut reader)?;
        reader.end()?;
        builder.document.nodes.append(&mut builder.open);
        Ok(builder.document)
    }
}

struct Builder<'a> {
    json: &'a str,
    document: Document,
    /// The values whose list or object has not ended yet.
    open: Vec<Node>,
    depth: usize,
    /// serde_json presents a decimal as an object, under a name of its own. This says that one has begun.
    is_number: bool,
}

impl Builder<'_> {
    fn add<E>(&mut self, node: Node) -> Result<(), E> {
        self.open.push(node);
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

    /// Ends the list or the object whose values begin at `first`, and gives their range.
    fn close(&mut self, first: usize) -> (u32, u32) {
        self.depth -= 1;
        let nodes = &mut self.document.nodes;
        let start = nodes.len() as u32;
        nodes.extend_from_slice(&self.open[first..]);
        self.open.truncate(first);
        (start, nodes.len() as u32)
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
        let first = self.open.len();
        self.descend()?;
        while items.next_element_seed(&mut *self)?.is_some() {}
        let (start, end) = self.close(first);
        self.add(Node::List(start, end))
    }

    fn visit_map<A: MapAccess<'de>>(self, mut fields: A) -> Result<(), A::Error> {
        let first = self.open.len();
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
            self.document.nodes.extend(index.into_iter().map(Node::Name));
        }
        self.add(Node::Object(start, end))
    }
}
