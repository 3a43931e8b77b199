//! The `poll` source.

use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use hookspan_config::{At, Diagnostics, Node, OneOrMany, Span};
use hookspan_connections::{Connection, Request, check_path};
use hookspan_core::{Attributes, Failure, Scope, Trace, Uid};
use hookspan_template::{Escape, Expression, Template};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use tokio::time::{Instant, sleep_until};

use crate::Context;
use crate::feed::seen::{Mark, Round};
use crate::feed::{Feed, Item, Outlet, Setback, Settings};
use crate::health::Reason;
use crate::overrides::Overrides;
use crate::webhook::Draft;
use crate::webhook::body::Payload;

const MOST_PAGES: usize = 1000;
const MOST_ITEMS: usize = 100_000;

/// Items are made into events this many at a time, with other work between.
const BATCH: usize = 256;

/// Asks a JSON API for a list again and again, and makes an event of each item that is new.
#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct PollSource {
    /// The connection that gives the address and the credentials.
    connection: At<String>,
    /// The path to GET, below the connection's `url`. It sees `cursor`, which is null at first.
    path: Option<At<Template>>,
    /// Query parameters, which see `cursor` too. A list repeats its name.
    #[serde(default)]
    query: BTreeMap<String, OneOrMany<Template>>,
    /// The time from one poll to the next.
    every: At<Span>,
    /// Gives the list from `reply.status`, `reply.headers` and `reply.body`. By default it is the body.
    items: Option<Expression>,
    /// Gives the next poll's `cursor` from the last page's `reply`. If it gives null, the cursor stays.
    cursor: Option<Expression>,
    /// What becomes of the items that the first poll finds. The default is `skip`.
    first: Option<First>,
    #[serde(default)]
    event: Overrides,
}

/// What becomes of what is there when a source first runs.
#[derive(Clone, Copy, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum First {
    /// It makes no events.
    Skip,
    /// It makes events, as what comes later does.
    Emit,
}

struct Poll {
    connection: Arc<Connection>,
    path: Option<Template>,
    query: BTreeMap<String, OneOrMany<Template>>,
    every: Duration,
    items: Option<Expression>,
    cursor: Option<Expression>,
    first: First,
    /// Identifies the list, and what makes an item of it new.
    rule: Uid,
}

#[derive(Serialize, Deserialize)]
struct Position {
    rule: Uid,
    cursor: Value,
    seen: Vec<Mark>,
    /// Until a first poll is whole: the first page, from 0, that was never read, and whose items make no events.
    skips_from: Option<usize>,
}

impl Settings for PollSource {
    const TYPE: &'static str = "poll";

    fn build(self, node: &Node, context: &Context, d: &mut Diagnostics) -> Option<(impl Feed + 'static, Overrides)> {
        if let Some(path) = self.path.as_ref().filter(|path| !path.is_placeholder())
            && let Some(Err(problem)) = path.constant().map(check_path)
        {
            d.error(&path.position, problem);
        }
        let of_request = self.path.iter().map(|path| &path.value).chain(self.query.values().flat_map(|all| all.iter()));
        let mut names = of_request.flat_map(Template::references).filter_map(|path| path.first().cloned());
        if let Some(name) = names.find(|name| ["data", "event", "reply"].contains(&name.as_str())) {
            d.error(node.position(), format!("a poll's \"path\" and \"query\" cannot read \"{name}\""))
                .help("they see `cursor`, which the setting of that name takes from the last reply");
        }
        let every = crate::at_least(&self.every, Duration::from_millis(100), "every", d);
        let id = node.get("event").and_then(|event| event.get("id"));
        let rule = Uid::of(
            &[node.get("connection"), node.get("path"), id].map(|part| part.and_then(Node::as_str).unwrap_or_default()),
        );
        let Self { query, items, cursor, .. } = self;
        let connection = context.connections.resolve(&self.connection, &[], d)?;
        let (path, first) = (self.path.map(|path| path.value), self.first.unwrap_or(First::Skip));
        Some((Poll { connection, path, query, every, items, cursor, first, rule }, self.event))
    }
}

#[async_trait]
impl Feed for Poll {
    fn usual_type(&self) -> &str {
        "item"
    }

    async fn follow(&self, outlet: &Outlet<'_>) -> Result<(), Setback> {
        loop {
            let next = Instant::now() + self.every;
            let Some(polled) = outlet.idle(self.poll(outlet)).await else { return Ok(()) };
            polled.map_err(|setback| match setback.reason {
                // Asking sooner would get the same answer.
                Reason::Query | Reason::Result => Setback { wait: self.every, ..setback },
                _ => setback,
            })?;
            outlet.show_up();
            if outlet.idle(sleep_until(next)).await.is_none() {
                return Ok(());
            }
        }
    }
}

impl Poll {
    async fn poll(&self, outlet: &Outlet<'_>) -> Result<(), Setback> {
        let saved = outlet.position().filter(|saved: &Position| saved.rule == self.rule);
        let (cursor, seen, mut skips_from) = match saved {
            Some(saved) => (saved.cursor, saved.seen, saved.skips_from),
            None => (Value::Null, Vec::new(), (self.first == First::Skip).then_some(0)),
        };
        let mut round = Round::after(seen);
        let read = self.read_pages(&cursor, &mut round, &mut skips_from, outlet).await;
        let cursor = read.as_ref().ok().filter(|next| !next.is_null()).cloned().unwrap_or(cursor);
        let skips_from = skips_from.filter(|_| read.is_err());
        outlet.advance(&Position { rule: self.rule, cursor, seen: round.end(read.is_ok()), skips_from });
        read.map(drop)
    }

    /// Gives the next cursor, or null.
    async fn read_pages(
        &self,
        cursor: &Value,
        round: &mut Round,
        skips_from: &mut Option<usize>,
        outlet: &Outlet<'_>,
    ) -> Result<Value, Setback> {
        let unusable = |cause: String| Setback::new(Reason::Result, cause);
        let (trace, mut asked) = (Trace::default(), HashSet::new());
        let mut request = self.first_request(cursor)?;
        loop {
            let reply = self
                .connection
                .call(request.clone().input(), &trace, |reply| reply.check().map(|()| reply.clone()))
                .await?;
            let described = reply.describe();
            let extra = [("reply", &described), ("cursor", cursor)];
            let scope = Scope { extra: &extra, ..Scope::default() };
            let unread = skips_from.as_mut().filter(|from| asked.len() >= **from);
            let skips = unread.is_some();
            for items in self.items_of(&described, &scope).map_err(unusable)?.chunks(BATCH) {
                let mut items: Vec<_> = items.iter().map(|item| self.item(item, &extra, outlet)).collect();
                items.retain(|item| round.is_new(&item.event.attributes().id) && !skips);
                outlet.deliver(items).await;
                tokio::task::yield_now().await;
            }
            if let Some(from) = unread {
                *from += 1;
            }
            if round.count() > MOST_ITEMS || asked.len() == MOST_PAGES {
                return Err(unusable(format!(
                    "the list passes the limit of {MOST_ITEMS} items on {MOST_PAGES} pages: narrow it with \"query\""
                )));
            }
            match self.connection.next_page(&request, &reply).map_err(unusable)? {
                Some(path) if asked.insert(path.clone()) => request = Request::get(path),
                _ => return Ok(self.next_cursor(&scope, round.count() > 0, outlet)),
            }
        }
    }

    fn first_request(&self, cursor: &Value) -> Result<Request, Failure> {
        let scope = Scope { extra: &[("cursor", cursor)], ..Scope::default() };
        let path = self.path.as_ref().map(|path| path.render(&scope, Escape::Url)).transpose()?;
        let mut fields = self.query.iter().flat_map(|(name, values)| values.iter().map(move |value| (name, value)));
        fields.try_fold(Request::get(path.unwrap_or_default()), |request, (name, value)| {
            Ok(request.query(name, &value.render(&scope, Escape::None)?))
        })
    }

    fn items_of(&self, reply: &Value, scope: &Scope) -> Result<Vec<Value>, String> {
        match (&self.items, &reply["body"]) {
            _ if reply["status"] == 204 => Ok(Vec::new()),
            (Some(items), _) => items.list(scope, MOST_ITEMS + 1).or_else(|error| match items.value(scope) {
                // Servers in Go write an empty list so.
                Ok(Value::Null) => Ok(Vec::new()),
                _ => Err(format!("\"items\": {error}")),
            }),
            (None, Value::Array(items)) => Ok(items.clone()),
            (None, Value::Object(fields)) => {
                let list = fields.iter().find(|(_, value)| value.is_array()).map_or("NAME", |(name, _)| name);
                Err(format!(
                    "the reply is an object, not a list: say where the list is, as in `items: reply.body.{list}`"
                ))
            }
            (None, _) => Err("the reply is not a list in JSON".into()),
        }
    }

    fn item(&self, item: &Value, extra: &[(&str, &Value)], outlet: &Outlet) -> Item {
        // Some servers write an object's fields in another order each time.
        let mut content = item.clone();
        content.sort_all_objects();
        let id = Uid::of(&[&content.to_string()]).to_string();
        let attributes = Attributes { id, kind: self.usual_type().into(), ..Attributes::default() };
        outlet.naming.event(Draft::new(attributes, Payload::of(item.clone())), extra).into()
    }

    fn next_cursor(&self, scope: &Scope, has_items: bool, outlet: &Outlet) -> Value {
        match self.cursor.as_ref().map(|cursor| cursor.value(scope)) {
            Some(Ok(next)) => return next,
            // A cursor that is taken from the last item fails on each empty list.
            Some(Err(error)) if has_items => {
                outlet.health.fault(Reason::Cursor, format_args!("the cursor stays as it was: {error}"));
            }
            _ => {}
        }
        Value::Null
    }
}
