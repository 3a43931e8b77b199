//! A payload, parsed for reading.
//!
//! A `serde_json::Value` allocates for every name and value, and can take forty times the room of its
//! text. A [`Document`] is two buffers: all the text, and twelve bytes for each name and value.

mod parse;

use indexmap::IndexMap;
use serde::{Serialize, Serializer};
use serde_json::{Number, Value};

/// The deepest nesting that is read.
pub const DEEPEST: usize = 128;

/// An object with more fields than this has a sorted index. A smaller one is searched from end to end.
const MOST_UNINDEXED: usize = 128;

/// Parsed JSON. The default is null.
#[derive(Clone, Debug, Default)]
pub struct Document {
    text: String,
    /// What a list or an object holds stands in one run, before the list or the object itself.
    nodes: Vec<Node>,
}

/// Each pair of numbers is a range: of the text for a number or text, and else of the nodes.
#[derive(Clone, Copy, Debug)]
enum Node {
    Null,
    Bool(bool),
    Number(u32, u32),
    Text(u32, u32),
    List(u32, u32),
    /// Names and values in turn. The index, if it has one, comes right after them.
    Object(u32, u32),
    /// An entry of an index: where a name is.
    Name(u32),
}

/// A value within a [`Document`].
#[derive(Clone, Copy, Debug, Default)]
pub enum Json<'a> {
    #[default]
    Null,
    Bool(bool),
    /// The sender's digits.
    Number(&'a str),
    Text(&'a str),
    List(List<'a>),
    Object(Object<'a>),
}

#[derive(Clone, Copy, Debug)]
pub struct List<'a>(&'a Document, u32, u32);

#[derive(Clone, Copy, Debug)]
pub struct Object<'a>(&'a Document, u32, u32);

impl Document {
    pub fn root(&self) -> Json<'_> {
        self.nodes.len().checked_sub(1).map_or(Json::Null, |last| self.value(last as u32))
    }

    /// The memory that it takes.
    pub fn bytes(&self) -> usize {
        self.text.len() + size_of_val(&self.nodes[..])
    }

    fn value(&self, at: u32) -> Json<'_> {
        match self.nodes[at as usize] {
            Node::Null | Node::Name(_) => Json::Null,
            Node::Bool(value) => Json::Bool(value),
            Node::Number(start, end) => Json::Number(&self.text[start as usize..end as usize]),
            Node::Text(start, end) => Json::Text(&self.text[start as usize..end as usize]),
            Node::List(start, end) => Json::List(List(self, start, end)),
            Node::Object(start, end) => Json::Object(Object(self, start, end)),
        }
    }

    fn name(&self, at: u32) -> &[u8] {
        let Node::Text(start, end) = self.nodes[at as usize] else { return &[] };
        &self.text.as_bytes()[start as usize..end as usize]
    }
}

impl<'a> List<'a> {
    pub fn count(self) -> usize {
        (self.2 - self.1) as usize
    }

    pub fn get(self, index: usize) -> Option<Json<'a>> {
        (index < self.count()).then(|| self.0.value(self.1 + index as u32))
    }

    pub fn items(self) -> impl Iterator<Item = Json<'a>> {
        (self.1..self.2).map(move |at| self.0.value(at))
    }
}

impl<'a> Object<'a> {
    pub fn is_empty(self) -> bool {
        self.1 == self.2
    }

    /// Of a name that is there twice, the last value.
    pub fn get(self, name: &str) -> Option<Json<'a>> {
        let (Self(document, start, end), name) = (self, name.as_bytes());
        let count = (end - start) / 2;
        let at = if count as usize <= MOST_UNINDEXED {
            let is_named = |field: &[Node]| matches!(field[0], Node::Text(from, to) if (to - from) as usize == name.len() && document.text.as_bytes()[from as usize..].starts_with(name));
            let found = document.nodes[start as usize..end as usize].chunks_exact(2).rposition(is_named);
            found.map(|field| start + 2 * field as u32)
        } else {
            let place = |entry: &Node| if let Node::Name(at) = *entry { at } else { start };
            let index = &document.nodes[end as usize..(end + count) as usize];
            let up_to = index.partition_point(|entry| document.name(place(entry)) <= name);
            index[..up_to].last().map(place).filter(|&at| document.name(at) == name)
        };
        Some(document.value(at? + 1))
    }

    /// Each name once, in the order written.
    pub fn fields(self) -> impl Iterator<Item = (&'a str, Json<'a>)> {
        let field = |at| Some((self.0.value(at).as_str()?, self.0.value(at + 1)));
        (self.1..self.2).step_by(2).filter_map(field).collect::<IndexMap<_, _>>().into_iter()
    }
}

impl<'a> Json<'a> {
    /// An object's field.
    pub fn get(self, name: &str) -> Option<Self> {
        if let Self::Object(object) = self { object.get(name) } else { None }
    }

    /// An object's field, or null.
    pub fn at(self, name: &str) -> Self {
        self.get(name).unwrap_or_default()
    }

    pub fn as_str(self) -> Option<&'a str> {
        if let Self::Text(text) = self { Some(text) } else { None }
    }

    /// An id or a name, which some senders write as a number. Anything else is empty.
    pub fn label(self) -> String {
        if let Self::Text(text) | Self::Number(text) = self { text.into() } else { String::new() }
    }

    pub fn to_value(self) -> Value {
        match self {
            Self::Null => Value::Null,
            Self::Bool(value) => value.into(),
            Self::Number(digits) => digits.parse().map_or(Value::Null, Value::Number),
            Self::Text(text) => text.into(),
            Self::List(list) => list.items().map(Self::to_value).collect(),
            Self::Object(object) => object.fields().map(|(name, value)| (name, value.to_value())).collect(),
        }
    }
}

/// Appends `text` as a JSON string.
pub fn write_text(out: &mut Vec<u8>, text: &str) {
    // With no early exit, this check takes many bytes at a time.
    if text.bytes().fold(false, |found, byte| found | (byte < b' ') | (byte == b'"') | (byte == b'\\')) {
        let _ = serde_json::to_writer(out, text);
    } else {
        out.reserve(text.len() + 2);
        out.push(b'"');
        out.extend_from_slice(text.as_bytes());
        out.push(b'"');
    }
}

impl Serialize for Json<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match *self {
            Self::Null => serializer.serialize_unit(),
            Self::Bool(value) => serializer.serialize_bool(value),
            Self::Number(digits) => digits.parse::<Number>().map_err(serde::ser::Error::custom)?.serialize(serializer),
            Self::Text(text) => serializer.serialize_str(text),
            Self::List(list) => serializer.collect_seq(list.items()),
            Self::Object(object) => serializer.collect_map(object.fields()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_document_reads_as_serde_json_reads() {
        let scalars = r#"[null,true,0,-0,-7,1.50,1E3,123456789012345678901234567890,"","a\"\u00e9\ud83d\ude00"]"#;
        for json in [scalars, "7", "{}", r#" {"b":{"":[[],{}]},"\u0061":[{"x":1}],"c":2,"b":3} "#] {
            let (document, value) = (Document::parse(json).unwrap(), serde_json::from_str::<Value>(json).unwrap());
            assert_eq!(document.root().to_value(), value);
            assert_eq!(serde_json::to_string(&document.root()).unwrap(), value.to_string());
        }
        for json in ["", "{", "[1,]", "1 2", "[1", r#"{"a""#, r#"[{"a":{"b""#, "{1:2}", r#""\ud83d""#] {
            assert!(Document::parse(json).is_err(), "{json}");
        }
    }

    #[test]
    fn text_is_written_as_serde_json_writes_it() {
        for text in ('\0'..='\u{100}').map(|character| format!("a{character}")) {
            let mut out = Vec::new();
            write_text(&mut out, &text);
            assert_eq!(out, serde_json::to_vec(&text).unwrap());
        }
    }

    #[test]
    fn the_last_of_a_repeated_name_wins_in_an_object_of_any_size() {
        for count in [1, MOST_UNINDEXED - 1, MOST_UNINDEXED, 1000] {
            let fields: String = (0..count).map(|n| format!(r#""k{n}":[{n}],"#)).collect();
            let document = Document::parse(&format!(r#"[{{{fields}"k0":"again"}},1]"#)).unwrap();
            let Json::List(list) = document.root() else { panic!("not a list") };
            let object = list.get(0).unwrap();
            assert_eq!(object.at("k0").as_str(), Some("again"));
            (1..count).for_each(|n| assert_eq!(object.at(&format!("k{n}")).to_value(), Value::from([n])));
            assert!(["", "k", "k00", "z"].iter().all(|name| object.get(name).is_none()));
        }
    }

    #[test]
    fn the_densest_json_fits() {
        for count in 0..300 {
            for json in [format!(r#"{{{}"":0}}"#, r#""":0,"#.repeat(count)), format!("[{}[0]]", "0,".repeat(count))] {
                assert!(Document::parse(&json).is_ok());
                assert!(Document::parse(&json[..json.len() - 1]).is_err());
            }
        }
    }

    #[test]
    fn names_that_serde_json_keeps_for_itself_are_ordinary() {
        for name in ["$serde_json::private::Number", "$serde_json::private::RawValue"] {
            let json = format!(r#"{{"{name}":"1"}}"#);
            for written in [json.clone(), json.replace('$', "\\u0024")] {
                assert_eq!(serde_json::to_string(&Document::parse(&written).unwrap().root()).unwrap(), json);
            }
        }
    }

    #[test]
    fn nesting_is_read_to_the_limit_and_no_further() {
        for (open, close) in [("[", "]"), (r#"{"a":"#, "}")] {
            let nested = |depth| Document::parse(&format!("{}1.5{}", open.repeat(depth), close.repeat(depth)));
            assert!(nested(DEEPEST).is_ok());
            assert!(nested(DEEPEST + 1).unwrap_err().to_string().contains("128"));
            assert!(nested(1_000_000).is_err());
        }
    }
}
