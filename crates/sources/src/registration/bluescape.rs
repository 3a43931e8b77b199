//! Keeping a Bluescape listener as the file describes it.

use std::collections::BTreeSet;

use hookspan_config::{At, Diagnostics, OneOrMany, Span};
use hookspan_core::Failure;
use schemars::JsonSchema;
use serde::Deserialize;
use serde_json::json;
use strsim::osa_distance;

use super::listeners::{self, ACTIVE, Listener, PAUSED};
use super::{Hook, HookAction, Record, Registration, Round, Standing};
use crate::Context;
use crate::health::Reason;
use crate::webhook::bluescape::noun_and_verb;

const ELEMENT_VERBS: &[&str] = &["ALL", "CREATE", "DELETE", "UPDATE"];
const EVENTS: &[(&str, &[&str])] = &[
    ("ATTACH", &["ALL", "ADD", "DELETE"]),
    ("BROWSER", ELEMENT_VERBS),
    ("CANVAS", ELEMENT_VERBS),
    ("COMMENT", ELEMENT_VERBS),
    ("DOCUMENT", ELEMENT_VERBS),
    ("IMAGE", ELEMENT_VERBS),
    ("NOTE", ELEMENT_VERBS),
    ("STROKE", ELEMENT_VERBS),
    ("TEXT", ELEMENT_VERBS),
    ("WORKSPACE", &["ALL", "ARCHIVE", "DELETE", "DUPLICATE", "PUBLISH", "UNPUBLISH", "UPDATE"]),
    ("WORKSPACE_USER", &["ALL", "ADD", "REMOVE", "ROLE_CHANGE", "UPDATE"]),
];

/// The listener to create and keep active.
#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(rename = "BluescapeRegistration")]
pub struct Config {
    /// A `bluescape` connection.
    connection: At<String>,
    /// The id of the workspace to listen to.
    workspace: At<String>,
    /// Bluescape's event types, such as `IMAGE_CREATE`, `NOTE_ALL` or `WORKSPACE_ALL`.
    events: At<OneOrMany<At<String>>>,
    /// The id of one element, to hear of that element only.
    target: Option<String>,
    /// How often to see that the listener is still there and active. The default is `5m`.
    check_every: Option<At<Span>>,
}

pub(super) struct Wanted {
    workspace: String,
    target: Option<String>,
    events: BTreeSet<String>,
}

impl Config {
    pub fn build(self, context: &Context, d: &mut Diagnostics) -> Option<Registration> {
        let connection = context.connections.resolve(&self.connection, &["bluescape"], d);
        if self.workspace.trim().is_empty() {
            d.error(&self.workspace.position, "the workspace is empty").help("give the id at the end of its URL");
        }
        if self.events.is_empty() {
            d.error(&self.events.position, "a listener needs at least one event type")
                .help("WORKSPACE_ALL hears everything");
        }
        let wanted = Wanted {
            workspace: self.workspace.trim().into(),
            target: self.target.map(|target| target.trim().to_owned()).filter(|target| !target.is_empty()),
            events: self.events.iter().map(|event| event_type(event, d)).collect(),
        };
        Some(Registration::new(connection?, self.check_every, super::Wanted::Listener(wanted), d))
    }
}

/// The name by which one subscribes, also from `CREATE_NOTE` or `note.create`.
fn event_type(written: &At<String>, d: &mut Diagnostics) -> String {
    let lower = written.trim().to_ascii_lowercase().replace('.', "_");
    let name =
        noun_and_verb(&lower).map_or(lower.clone(), |(noun, verb)| format!("{noun}_{verb}")).to_ascii_uppercase();
    let pairs = EVENTS.iter().flat_map(|(noun, verbs)| verbs.iter().map(move |verb| format!("{noun}_{verb}")));
    let known: Vec<_> = pairs.chain(["ALL".into()]).collect();
    if !known.contains(&name) && !written.is_placeholder() {
        let message = format!("Bluescape documents no event type \"{}\"", written.trim());
        // An instance may know more types than are documented, so only a slip is an error.
        let distance = |known: &&String| osa_distance(known, &name);
        match known.iter().min_by_key(distance).filter(|nearest| distance(nearest) <= 2) {
            Some(meant) => d.error(&written.position, message).help(format!("did you mean \"{meant}\"?")),
            None => d.warning(&written.position, message).help("it is sent as it is, and may be refused"),
        };
    }
    name
}

impl Wanted {
    fn fits(&self, listener: &Listener) -> bool {
        (&listener.workspace, &listener.target, &listener.events) == (&self.workspace, &self.target, &self.events)
    }

    /// The listener to keep, and those that it makes needless: its twins, and the one it replaces.
    async fn ours(&self, round: &Round<'_>) -> Result<(Option<Listener>, Vec<Listener>), Failure> {
        let mut ours = listeners::list(round, &self.workspace).await?;
        if round.record.id.is_some() && round.record.place != self.workspace {
            match listeners::list(round, &round.record.place).await {
                Ok(before) => ours.extend(before.into_iter().filter(|listener| round.remembers(&listener.id))),
                // The workspace that the file used to name may be gone, or closed to us.
                Err(Failure::Permanent(_)) => {}
                Err(failure) => return Err(failure),
            }
        }
        ours.retain(|listener| round.is_ours(&listener.id, &listener.url));
        ours.sort_by_key(|listener| {
            (self.fits(listener), round.remembers(&listener.id), listener.target == self.target)
        });
        let kept = ours.pop();
        ours.retain(|other| {
            kept.as_ref().is_some_and(|kept| kept.id != other.id) && (self.fits(other) || round.remembers(&other.id))
        });
        Ok((kept, ours))
    }

    pub async fn mend(&self, round: &mut Round<'_>, url: &str) -> Result<Standing, Failure> {
        let (kept, needless) = self.ours(round).await?;
        let Some(kept) = kept else { return self.create(round, url, None).await };
        if kept.is_paused() {
            round.remember_hook(&kept.id, &kept.workspace).await?;
            let name = round.registrar.name();
            return Ok(Standing::Remark(format!(
                "listener {} is paused: `hookspan hooks resume {name}` starts it",
                kept.id
            )));
        }
        for listener in needless.iter().filter(|listener| !listener.is_paused()) {
            listeners::delete(round, &listener.id).await?;
            round.log(format_args!("deleted listener {}, as {} does its work", listener.id, kept.id));
        }
        round.remember_hook(&kept.id, &kept.workspace).await?;

        if kept.status != ACTIVE {
            let problem = format_args!(
                "gap: listener {} is {}, and Bluescape does not resend what it missed",
                kept.id, kept.status
            );
            round.registrar.running.health.fault(Reason::Gap, problem);
        }
        let mut changes = serde_json::Map::new();
        if !self.fits(&kept) {
            // Event types can be changed only together with a target, and the workspace not at all.
            let Some(target) = self.target.as_ref().filter(|_| kept.workspace == self.workspace) else {
                return self.create(round, url, Some(&kept)).await;
            };
            changes.extend([("targetId".into(), json!(target)), ("eventTypes".into(), json!(self.events))]);
        }
        changes.extend((kept.url != url).then(|| ("url".into(), url.into())));
        changes.extend((kept.status != ACTIVE).then(|| ("status".into(), ACTIVE.into())));
        if !changes.is_empty() {
            let names = changes.keys().cloned().collect::<Vec<_>>().join(", ");
            listeners::update(round, &kept.id, changes.into()).await?;
            round.log(format_args!("corrected listener {}: {names}", kept.id));
        }
        Ok(Standing::Active)
    }

    /// The new listener comes before the old one goes, so that no event falls between them. One that
    /// both deliver has the same id.
    async fn create(&self, round: &mut Round<'_>, url: &str, replaced: Option<&Listener>) -> Result<Standing, Failure> {
        let mut fields =
            json!({"type": "workspace", "url": url, "workspaceId": self.workspace, "eventTypes": self.events});
        if let Some(target) = &self.target {
            fields["targetId"] = json!(target);
        }
        let id = listeners::create(round, fields).await?;
        round.log(format_args!(
            "created listener {} in workspace {}",
            id.as_deref().unwrap_or_default(),
            self.workspace
        ));
        if let Some(replaced) = replaced {
            listeners::delete(round, &replaced.id).await?;
            round.log(format_args!("deleted listener {}, which it replaces", replaced.id));
        }
        round.remember(Record { id, place: self.workspace.clone(), removed: false }).await?;
        Ok(Standing::Active)
    }

    pub async fn change(&self, round: &mut Round<'_>, action: HookAction) -> Result<String, Failure> {
        let (kept, needless) = self.ours(round).await?;
        let name = round.registrar.name();
        match (action, kept) {
            (HookAction::Pause, None) => Err(Failure::permanent(format!("source \"{name}\" has no listener to pause"))),
            (HookAction::Pause, Some(kept)) => {
                listeners::update(round, &kept.id, json!({"status": PAUSED})).await?;
                Ok(format!("paused listener {}: Bluescape does not keep its events meanwhile", kept.id))
            }
            (HookAction::Resume, kept) => {
                round.remember(Record { removed: false, ..round.record.clone() }).await?;
                if let Some(kept) = kept.filter(Listener::is_paused) {
                    listeners::update(round, &kept.id, json!({"status": ACTIVE})).await?;
                }
                match round.mend().await? {
                    Standing::Active => {
                        Ok(format!("listener {} is active", round.record.id.as_deref().unwrap_or_default()))
                    }
                    Standing::Remark(problem) | Standing::Wrong(problem) => Err(Failure::permanent(problem)),
                }
            }
            (HookAction::Remove, kept) => {
                round.remember(Record { removed: true, ..round.record.clone() }).await?;
                for listener in kept.iter().chain(&needless) {
                    listeners::delete(round, &listener.id).await?;
                }
                let done = kept.map_or("there was no listener".into(), |kept| format!("removed listener {}", kept.id));
                Ok(format!("{done}, and none is created until `hookspan hooks resume {name}`"))
            }
        }
    }

    pub async fn hooks(&self, round: &Round<'_>) -> Result<Vec<Hook>, Failure> {
        let hook = |Listener { id, url, target, events, status, .. }| Hook {
            status,
            target,
            events: Vec::from_iter(events),
            ..round.hook(&id, &url)
        };
        Ok(listeners::list(round, &self.workspace).await?.into_iter().map(hook).collect())
    }
}
