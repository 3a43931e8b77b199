//! Creating a Cycle webhook. Only creating and listing are documented, so anything else is left to a person.

use std::collections::BTreeSet;

use hookspan_config::{At, Diagnostics, OneOrMany, Span};
use hookspan_connections::Request;
use hookspan_core::Failure;
use schemars::JsonSchema;
use serde::Deserialize;
use serde_json::{Value, json};

use super::{Hook, HookAction, Registration, Round, Standing};
use crate::Context;
use crate::webhook::text;

/// Cycle's name for each kind of event, and the `type` with which it is delivered.
const RESSOURCES: [(&str, &str); 5] = [
    ("DOC_CREATED", "doc.create"),
    ("COMMENT_CREATED", "comment.create"),
    ("STATUS_CHANGED", "status.change"),
    ("VALUE_CHANGED", "value.change"),
    ("CHANGELOG_SUBSCRIBED", "changelog.subscribe"),
];

/// The webhook to create.
#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(rename = "CycleRegistration")]
pub struct Config {
    /// A `cycle` connection.
    connection: At<String>,
    /// The product's slug, as in the address of its workspace.
    product: At<String>,
    /// Any of `DOC_CREATED`, `COMMENT_CREATED`, `STATUS_CHANGED`, `VALUE_CHANGED` and
    /// `CHANGELOG_SUBSCRIBED`. The default is all of them.
    events: Option<At<OneOrMany<At<String>>>>,
    /// How often to see that the webhook is still there. The default is `5m`.
    check_every: Option<At<Span>>,
}

pub(super) struct Wanted {
    slug: String,
    events: BTreeSet<String>,
}

#[derive(Deserialize)]
struct Webhook {
    id: String,
    url: String,
    ressources: BTreeSet<String>,
}

impl Config {
    pub fn build(self, context: &Context, d: &mut Diagnostics) -> Option<Registration> {
        let connection = context.connections.resolve(&self.connection, &["cycle"], d);
        let events = match &self.events {
            None => RESSOURCES.iter().map(|(name, _)| (*name).into()).collect(),
            Some(events) if events.is_empty() => {
                d.error(&events.position, "a webhook needs at least one event")
                    .help("leave \"events\" out to hear all");
                BTreeSet::new()
            }
            Some(events) => events.iter().filter_map(|event| ressource(event, d)).collect(),
        };
        let wanted = Wanted { slug: self.product.trim().into(), events };
        Some(Registration::new(connection?, self.check_every, super::Wanted::Cycle(wanted), d))
    }
}

fn ressource(written: &At<String>, d: &mut Diagnostics) -> Option<String> {
    let is = |name: &str| written.trim().eq_ignore_ascii_case(name);
    let found = RESSOURCES.iter().find(|(name, delivered)| is(name) || is(delivered));
    if found.is_none() && !written.is_placeholder() {
        d.error(&written.position, format!("Cycle has no event \"{}\"", written.trim()))
            .suggest(written, RESSOURCES.map(|(name, _)| name));
    }
    found.map(|(name, _)| (*name).into())
}

pub(super) fn no_known_call(action: HookAction) -> String {
    let verb = format!("{action:?}").to_lowercase();
    format!("Cycle has no known call to {verb} a webhook: do it in Cycle itself")
}

impl Wanted {
    /// The product's id, and its webhooks.
    async fn list(&self, round: &Round<'_>) -> Result<(String, Vec<Webhook>), Failure> {
        let slug = json!(self.slug);
        let query = format!(
            "query {{ getProductBySlug(slug: {slug}) {{ id webhooks {{ edges {{ node {{ id url ressources }} }} }} }} }}"
        );
        let product = &call(round, &query).await?["getProductBySlug"];
        if product.is_null() {
            return Err(Failure::permanent(format!(
                "Cycle has no product with the slug {slug} that this token can see"
            )));
        }
        let edges = product["webhooks"]["edges"].as_array();
        let webhooks =
            edges.and_then(|edges| edges.iter().map(|edge| Webhook::deserialize(&edge["node"]).ok()).collect());
        Ok((
            text(&product["id"]),
            webhooks.ok_or_else(|| Failure::permanent("Cycle's list of webhooks has an unknown shape"))?,
        ))
    }

    pub async fn mend(&self, round: &mut Round<'_>, url: &str) -> Result<Standing, Failure> {
        let (product, webhooks) = self.list(round).await?;
        let (ours, others): (Vec<_>, Vec<_>) =
            webhooks.iter().partition(|webhook| round.as_ours(&webhook.url).is_some());
        let moved = others.iter().find(|webhook| round.remembers(&webhook.id));
        if let Some(id) = round.record.id.as_ref().filter(|_| round.record.place != self.slug && moved.is_none()) {
            let (source, product) = (round.registrar.name(), &round.record.place);
            tracing::warn!(source, "webhook {id} remains in product {product}. {}", no_known_call(HookAction::Remove));
        }
        if ours.is_empty() {
            let id = self.create(round, &product, url).await?;
            round.log(format_args!("created webhook {id} in product {}", self.slug));
            if moved.is_none() {
                round.remember_hook(&id, &self.slug).await?;
            }
        } else if let Some(first) = ours.first().filter(|_| moved.is_none()) {
            round.remember_hook(&first.id, &self.slug).await?;
        }

        let heard: BTreeSet<_> = ours.iter().flat_map(|webhook| webhook.ressources.iter().cloned()).collect();
        if let Some(first) = ours.first().filter(|_| heard != self.events) {
            let problem = format!(
                "webhook {} hears {}, and the file asks for {}. Cycle has no known call to change a webhook: \
                 delete it in Cycle, and it is created again",
                first.id,
                joined(&heard),
                joined(&self.events)
            );
            return Ok(if heard.is_superset(&self.events) {
                Standing::Remark(problem)
            } else {
                Standing::Wrong(problem)
            });
        }
        Ok(moved.map_or(Standing::Active, |moved| {
            Standing::Remark(format!(
                "webhook {} still calls the old address. {}",
                moved.id,
                no_known_call(HookAction::Remove)
            ))
        }))
    }

    /// The values go in as literals, because the types of these arguments are not published.
    async fn create(&self, round: &Round<'_>, product: &str, url: &str) -> Result<String, Failure> {
        let [product, url, label] = [product, url, &format!("hookspan {}", round.registrar.name())].map(Value::from);
        let events = joined(&self.events);
        let arguments = format!("productId: {product}, url: {url}, label: {label}, ressources: [{events}]");
        Ok(text(
            &call(round, &format!("mutation {{ createWebhook({arguments}) {{ id }} }}")).await?["createWebhook"]["id"],
        ))
    }

    pub async fn hooks(&self, round: &Round<'_>) -> Result<Vec<Hook>, Failure> {
        let hook = |Webhook { id, url, ressources }| Hook {
            status: "ACTIVE".into(),
            events: Vec::from_iter(ressources),
            ..round.hook(&id, &url)
        };
        Ok(self.list(round).await?.1.into_iter().map(hook).collect())
    }
}

async fn call(round: &Round<'_>, query: &str) -> Result<Value, Failure> {
    round.connection().graphql(Request::graphql(query, &json!({})), &round.trace).await
}

fn joined(events: &BTreeSet<String>) -> String {
    Vec::from_iter(events.iter().map(String::as_str)).join(", ")
}
