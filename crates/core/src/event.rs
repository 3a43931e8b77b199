//! The event, and its envelope: CloudEvents 1.0 structured JSON.

use std::borrow::Cow;
use std::ops::Range;
use std::sync::{LazyLock, OnceLock};

use bytes::Bytes;
use memchr::memmem::Finder;
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use serde_json::{Value, json};

use crate::json::write_text;
use crate::{Document, Json, Millis, Uid, pattern};

/// The envelope version that this release writes, in the `hookspanversion` attribute.
pub const ENVELOPE_VERSION: u32 = 1;

/// The media type of an envelope.
pub const CONTENT_TYPE: &str = "application/cloudevents+json";

/// The type of the event that stands in for a bus message that is no envelope.
pub const UNREADABLE: &str = "hookspan.unreadable";

/// What templates and conditions see as `event`. An attribute that a source lacks is empty.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize)]
pub struct Attributes {
    pub id: String,
    /// The source's configured name.
    pub source: String,
    #[serde(rename = "type")]
    pub kind: String,
    pub subject: String,
    /// RFC 3339.
    pub time: String,
    pub workspace: String,
}

/// Something that happened. It is encoded once, and its payload is parsed at most once.
#[derive(Debug)]
pub struct Event {
    attributes: Attributes,
    uid: Uid,
    accepted: Millis,
    /// Whether the id is the uid.
    is_id_made_up: bool,
    origin: String,
    readers: Option<String>,
    alias: Option<Box<str>>,
    /// The JSON of the body that it was split from, and what that parses to.
    payload: Option<Box<(String, OnceLock<Document>)>>,
    envelope: Bytes,
    data_at: Range<usize>,
    data: OnceLock<Document>,
}

/// Why some bytes are not an event.
#[derive(Debug, thiserror::Error)]
pub enum DecodeError {
    #[error(
        "the event has envelope version {0}, and this release of hookspan reads up to version \
         {ENVELOPE_VERSION}: upgrade hookspan"
    )]
    Newer(u32),
    #[error("not a CloudEvents JSON envelope: {0}")]
    Malformed(#[from] serde_json::Error),
}

#[derive(Deserialize)]
struct Envelope<'a> {
    id: String,
    source: String,
    #[serde(rename = "type")]
    kind: String,
    subject: Option<String>,
    time: Option<String>,
    workspace: Option<String>,
    hookspanversion: Option<u32>,
    hookspanuid: Option<Uid>,
    hookspanorigin: Option<String>,
    hookspanreaders: Option<String>,
    hookspanalias: Option<Box<str>>,
    hookspanpayload: Option<String>,
    #[serde(borrow)]
    hookspanaccepted: Option<Cow<'a, str>>,
    #[serde(borrow)]
    data: Option<&'a RawValue>,
}

impl Event {
    /// An event accepted now. `json` is the sender's payload as received, and `data` is what it
    /// parses to. An empty `id` becomes a new one, and a `time` that is not RFC 3339 becomes now.
    pub fn new(mut attributes: Attributes, json: &str, data: Document) -> Self {
        let (uid, accepted) = (Uid::random(), Millis::now());
        let (uid_text, accepted_text) = (String::from(uid), accepted.to_string());
        let is_id_made_up = attributes.id.is_empty();
        if is_id_made_up {
            attributes.id.clone_from(&uid_text);
        }
        if attributes.time.is_empty() || Millis::parse(&attributes.time).is_none() {
            attributes.time.clone_from(&accepted_text);
        }

        let json = json.trim();
        let mut out = Vec::with_capacity(json.len() + 448);
        out.extend_from_slice(br#"{"specversion":"1.0","datacontenttype":"application/json""#);
        out.extend_from_slice(br#","hookspanversion":"#);
        let _ = serde_json::to_writer(&mut out, &ENVELOPE_VERSION);
        for (name, value) in [
            (r#","id":"#, &attributes.id),
            (r#","source":"#, &attributes.source),
            (r#","type":"#, &attributes.kind),
            (r#","subject":"#, &attributes.subject),
            (r#","time":"#, &attributes.time),
            (r#","workspace":"#, &attributes.workspace),
            (r#","hookspanuid":"#, &uid_text),
            (r#","hookspanaccepted":"#, &accepted_text),
        ] {
            // CloudEvents forbids an empty subject, so empty attributes are left out.
            if !value.is_empty() {
                out.extend_from_slice(name.as_bytes());
                write_text(&mut out, value);
            }
        }
        out.extend_from_slice(br#","data":"#);
        let data_at = out.len()..out.len() + json.len();
        out.extend_from_slice(json.as_bytes());
        out.push(b'}');
        Self {
            attributes,
            uid,
            accepted,
            is_id_made_up,
            origin: String::new(),
            readers: None,
            alias: None,
            payload: None,
            envelope: out.into(),
            data_at,
            data: data.into(),
        }
    }

    /// As [`Event::new`], for a payload that did not arrive as JSON text of its own.
    pub fn from_value(attributes: Attributes, data: Value) -> Self {
        Self::unparsed(attributes, &data.to_string())
    }

    fn unparsed(attributes: Attributes, json: &str) -> Self {
        Self { data: OnceLock::new(), ..Self::new(attributes, json, Document::default()) }
    }

    /// Names the space in which the event's id is unique, where one source has several.
    pub fn with_origin(self, origin: &str) -> Self {
        Self { origin: origin.into(), ..self.with_attribute("hookspanorigin", origin) }
    }

    /// Names the pipelines that are sure to get it. That is worth saying while a removed pipeline
    /// collects it too.
    pub fn with_readers(self, pipelines: &[String]) -> Self {
        if self.readers.is_some() || pipelines.is_empty() {
            return self;
        }
        let readers = pipelines.join(",");
        let event = self.with_attribute("hookspanreaders", &readers);
        Self { readers: Some(readers), ..event }
    }

    /// Gives it a second type that `types` can match, unless `alias` is empty.
    pub fn with_alias(self, alias: &str) -> Self {
        if alias.is_empty() {
            self
        } else {
            Self { alias: Some(alias.into()), ..self.with_attribute("hookspanalias", alias) }
        }
    }

    /// Keeps the JSON of the body that it was split from, which templates see as `payload`.
    pub fn with_payload(self, json: &str) -> Self {
        let payload = Some(Box::new((json.into(), OnceLock::new())));
        Self { payload, ..self.with_attribute("hookspanpayload", json) }
    }

    fn with_attribute(mut self, name: &str, value: &str) -> Self {
        let mut out = Vec::from(std::mem::take(&mut self.envelope));
        out.truncate(out.trim_ascii_end().len() - 1);
        out.push(b',');
        write_text(&mut out, name);
        out.push(b':');
        write_text(&mut out, value);
        out.push(b'}');
        Self { envelope: out.into(), ..self }
    }

    /// The same event as a new acceptance, so that a bus which has the first takes it for a repeat.
    pub fn again(&self) -> Self {
        let event = Self::unparsed(self.attributes.clone(), &String::from_utf8_lossy(self.raw_data()));
        let event = event.with_alias(self.alias.as_deref().unwrap_or_default());
        let event = self.payload.iter().fold(event, |event, payload| event.with_payload(&payload.0));
        if self.origin.is_empty() { event } else { event.with_origin(&self.origin) }
    }

    /// Reads an envelope, hookspan's own or any other CloudEvents producer's.
    pub fn decode(bytes: Bytes) -> Result<Self, DecodeError> {
        let envelope: Envelope = serde_json::from_slice(&bytes).map_err(|error| {
            // A newer envelope may have another shape altogether.
            let version = serde_json::from_slice::<Value>(&bytes)
                .ok()
                .and_then(|value| u32::try_from(value["hookspanversion"].as_u64()?).ok());
            match version {
                Some(version) if version > ENVELOPE_VERSION => DecodeError::Newer(version),
                _ => DecodeError::Malformed(error),
            }
        })?;
        if let Some(version) = envelope.hookspanversion.filter(|&v| v > ENVELOPE_VERSION) {
            return Err(DecodeError::Newer(version));
        }
        let data_at = envelope.data.map_or(0..0, |raw| {
            let start = raw.get().as_ptr().addr() - bytes.as_ptr().addr();
            start..start + raw.get().len()
        });
        let uid = envelope.hookspanuid.unwrap_or_else(|| Uid::of(&[&envelope.source, &envelope.id]));
        let accepted = envelope.hookspanaccepted.as_deref().and_then(Millis::parse);
        let attributes = Attributes {
            id: envelope.id,
            source: envelope.source,
            kind: envelope.kind,
            subject: envelope.subject.unwrap_or_default(),
            time: envelope.time.unwrap_or_default(),
            workspace: envelope.workspace.unwrap_or_default(),
        };
        let accepted = accepted.unwrap_or_else(Millis::now);
        let origin = envelope.hookspanorigin.unwrap_or_default();
        let is_id_made_up = attributes.id.parse() == Ok(uid);
        let (readers, alias) = (envelope.hookspanreaders, envelope.hookspanalias);
        let payload = envelope.hookspanpayload.map(|json| Box::new((json, OnceLock::new())));
        let data = OnceLock::new();
        Ok(Self {
            attributes,
            uid,
            accepted,
            is_id_made_up,
            origin,
            readers,
            alias,
            payload,
            envelope: bytes,
            data_at,
            data,
        })
    }

    /// Reads a message taken off a bus. One that is no envelope becomes an [`UNREADABLE`] event,
    /// which the engine keeps as a dead letter. Only a newer envelope is refused, since a newer
    /// release can still deliver it.
    pub fn from_bus(bytes: Bytes) -> Result<Self, DecodeError> {
        match Self::decode(bytes.clone()) {
            Err(DecodeError::Malformed(error)) => {
                let attributes = Attributes { source: "bus".into(), kind: UNREADABLE.into(), ..Attributes::default() };
                let data = json!({"error": error.to_string(), "message": String::from_utf8_lossy(&bytes)});
                Ok(Self::from_value(attributes, data))
            }
            other => other,
        }
    }

    /// What may be the uid in an envelope, found without reading the rest.
    pub fn peek_uid(envelope: &[u8]) -> Option<Uid> {
        static NAME: LazyLock<Finder> = LazyLock::new(|| Finder::new(br#""hookspanuid":""#));
        let digits = envelope[NAME.find(envelope)? + NAME.needle().len()..].get(..32)?;
        std::str::from_utf8(digits).ok()?.parse().ok()
    }

    pub fn attributes(&self) -> &Attributes {
        &self.attributes
    }

    /// Tells this acceptance from any other, also where a sender uses an id again.
    pub fn uid(&self) -> Uid {
        self.uid
    }

    pub fn accepted(&self) -> Millis {
        self.accepted
    }

    /// Whether its type or its alias is among a pipeline's `types`.
    pub fn is_among(&self, types: &[String]) -> bool {
        pattern::takes(types, &self.attributes.kind)
            || self.alias.as_ref().is_some_and(|alias| pattern::takes(types, alias))
    }

    /// Whether [`Self::with_readers`] named this pipeline.
    pub fn has_reader(&self, pipeline: &str) -> bool {
        self.readers.iter().flat_map(|readers| readers.split(',')).any(|reader| reader == pipeline)
    }

    /// The key under which a repeat of this event is recognised. There is none when hookspan made
    /// the id up, since such an id never comes again.
    pub fn dedupe_key(&self) -> Option<Uid> {
        let Attributes { id, source, .. } = &self.attributes;
        (!self.is_id_made_up).then(|| Uid::of(&[source, &self.origin, id]))
    }

    /// The event as it travels on the bus.
    pub fn envelope(&self) -> &Bytes {
        &self.envelope
    }

    /// About how much memory it takes. This parses the payload.
    pub fn bytes(&self) -> usize {
        self.envelope.len() + self.document().bytes() + self.kept().map_or(0, Document::bytes)
    }

    /// The payload as JSON text, exactly as the sender wrote it.
    pub fn raw_data(&self) -> &[u8] {
        if self.data_at.is_empty() { b"null" } else { &self.envelope[self.data_at.clone()] }
    }

    /// The payload.
    pub fn data(&self) -> Json<'_> {
        self.document().root()
    }

    /// See [`Self::with_payload`].
    pub fn payload(&self) -> Option<Json<'_>> {
        self.kept().map(Document::root)
    }

    fn kept(&self) -> Option<&Document> {
        let (json, parsed) = self.payload.as_deref()?;
        Some(parsed.get_or_init(|| Document::parse(json).unwrap_or_default()))
    }

    fn document(&self) -> &Document {
        let parse = || Document::parse(std::str::from_utf8(self.raw_data()).ok()?).ok();
        self.data.get_or_init(|| parse().unwrap_or_default())
    }
}

/// An event serializes as its envelope, byte for byte.
impl Serialize for Event {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serde_json::from_slice::<&RawValue>(&self.envelope).map_err(serde::ser::Error::custom)?.serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for Event {
    fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let raw: Box<str> = Box::<RawValue>::deserialize(deserializer)?.into();
        Self::decode(String::from(raw).into()).map_err(serde::de::Error::custom)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn event(id: &str, json: &str) -> Event {
        let attributes = Attributes {
            id: id.into(),
            source: "board".into(),
            kind: "note.\"create\"".into(),
            ..Attributes::default()
        };
        Event::new(attributes, json, Document::parse(json).unwrap())
    }

    #[test]
    fn the_payload_survives_the_bus_digit_for_digit() {
        let json = r#"{ "b":1.50, "n":123456789012345678901234567890 }"#;
        let sent = event("e1", json);
        let read = Event::decode(sent.envelope().clone()).unwrap();
        assert_eq!(read.raw_data(), json.as_bytes());
        assert_eq!(read.data().at("b").label(), "1.50");
        assert_eq!(read.attributes(), sent.attributes());
        assert_eq!((read.uid(), read.accepted()), (sent.uid(), sent.accepted()));
    }

    #[test]
    fn only_a_senders_id_is_deduplicated() {
        assert_eq!(event("", "1").dedupe_key(), None);
        assert_eq!(event("e1", "1").dedupe_key(), Some(Uid::of(&["board", "", "e1"])));
        let elsewhere = Event::decode(event("e1", "1").with_origin("other").envelope().clone()).unwrap();
        assert_eq!(elsewhere.dedupe_key(), Some(Uid::of(&["board", "other", "e1"])));
    }

    #[test]
    fn an_event_accepted_again_is_a_repeat_and_not_a_redelivery() {
        let first = event("e1", "1.50").with_origin("other");
        let again = first.again();
        assert_eq!((again.dedupe_key(), again.raw_data()), (first.dedupe_key(), first.raw_data()));
        assert_ne!(again.uid(), first.uid());
    }

    #[test]
    fn a_newer_envelope_is_refused_whatever_its_shape() {
        for text in [r#"{"hookspanversion":2}"#, r#"{"hookspanversion":2,"id":"a","source":"b","type":"c"}"#] {
            assert!(matches!(Event::from_bus(text.into()), Err(DecodeError::Newer(2))));
        }
    }

    #[test]
    fn a_message_that_is_no_envelope_is_kept() {
        let event = Event::from_bus("hello".into()).unwrap();
        assert_eq!(event.attributes().kind, UNREADABLE);
        assert_eq!(event.data().at("message").label(), "hello");
    }

    #[test]
    fn an_alias_and_a_kept_payload_travel_with_an_event() {
        let sent = event("1", "{}").with_alias("other").with_payload(r#"{"n":1.50}"#);
        for read in [Event::decode(sent.envelope().clone()).unwrap(), sent.again()] {
            assert_eq!(["other", "note.*", "else"].map(|kind| read.is_among(&[kind.into()])), [true, true, false]);
            assert_eq!(read.payload().unwrap().at("n").label(), "1.50");
        }
    }

    #[test]
    fn its_readers_travel_with_an_event() {
        let sent = event("1", "{}").with_readers(&["new".into(), "other".into()]);
        let read = Event::decode(sent.envelope().clone()).unwrap();
        assert!(read.has_reader("new") && read.has_reader("other") && !read.has_reader("ne"));
    }
}
