//! The `event:` setting, which replaces the attributes that a source gives by itself.

use hookspan_core::aside::{self, Lane};
use hookspan_core::{Attributes, Millis, Scope};
use hookspan_template::{Escape, Template};
use schemars::JsonSchema;
use serde::Deserialize;

use crate::health::{Health, Reason};

/// Templates for the event's attributes. They see `data`, the defaults in `event`, and for a webhook
/// `query` and `headers` in lower case. One that fails falls back to the default, and is logged and counted.
#[derive(Debug, Default, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(rename = "EventAttributes")]
pub struct Overrides {
    /// Identifies the event. One that comes again within an hour is not run again.
    id: Option<Template>,
    /// What a pipeline's `types` match.
    #[serde(rename = "type")]
    kind: Option<Template>,
    /// What the event is about. Events with the same subject run in order.
    subject: Option<Template>,
    /// When it happened, in RFC 3339.
    time: Option<Template>,
    /// The workspace or tenant that it belongs to.
    workspace: Option<Template>,
    #[serde(skip)]
    lane: Lane,
}

impl Overrides {
    fn templates(&self) -> [(&'static str, Option<&Template>); 5] {
        [
            ("id", self.id.as_ref()),
            ("type", self.kind.as_ref()),
            ("subject", self.subject.as_ref()),
            ("time", self.time.as_ref()),
            ("workspace", self.workspace.as_ref()),
        ]
    }

    /// Whether any template reads `name`.
    pub fn reads(&self, name: &str) -> bool {
        self.templates().iter().filter_map(|(_, template)| *template).any(|template| reads(template, name))
    }

    pub fn is_steep(&self) -> bool {
        self.templates().iter().filter_map(|(_, template)| *template).any(Template::is_steep)
    }

    /// Runs `read`, which applies these to so many `bytes`, where it holds up nothing but its own source.
    pub async fn aside<T>(&self, bytes: usize, read: impl FnOnce() -> T) -> T {
        self.lane.run(aside::is_long(self.is_steep(), bytes), async { read() }).await
    }

    pub fn sets_type(&self) -> bool {
        self.kind.is_some()
    }

    /// Whether the `id` template reads `name`.
    pub fn id_reads(&self, name: &str) -> bool {
        self.id.as_ref().is_some_and(|template| reads(template, name))
    }

    /// Renders the templates over `attributes`. Says whether that gave the event another id.
    pub fn apply(&self, attributes: &mut Attributes, scope: Scope, health: Option<&Health>) -> bool {
        let scope = Scope { event: Some(attributes), ..scope };
        let rendered = self.templates().map(|(name, template)| {
            let text = template?.render(&scope, Escape::None).map_err(|error| error.to_string());
            let fall_back = |error| {
                if let Some(health) = health {
                    health.fault(Reason::Template, format_args!("event.{name} falls back to its default: {error}"));
                }
            };
            text.and_then(|text| checked(name, text)).map_err(fall_back).ok()
        });
        let has_own_id = rendered[0].as_ref().is_some_and(|id| *id != attributes.id);
        let Attributes { id, kind, subject, time, workspace, .. } = attributes;
        for (attribute, text) in [id, kind, subject, time, workspace].into_iter().zip(rendered) {
            if let Some(text) = text {
                *attribute = text;
            }
        }
        has_own_id
    }
}

fn reads(template: &Template, name: &str) -> bool {
    template.references().iter().any(|path| path.first().is_none_or(|root| root == name))
}

fn checked(name: &str, text: String) -> Result<String, String> {
    match name {
        "id" | "type" if text.trim().is_empty() => Err("it rendered as nothing".into()),
        "time" if Millis::parse(&text).is_none() => Err(format!("{text:?} is not an RFC 3339 time")),
        _ => Ok(text),
    }
}
