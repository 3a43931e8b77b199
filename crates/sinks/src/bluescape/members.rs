//! The `bluescape.members` step.

use std::collections::HashSet;
use std::sync::Arc;

use async_trait::async_trait;
use hookspan_config::{At, Diagnostics, Node};
use hookspan_connections::{Api, Connection, Reply, Request};
use hookspan_core::{Failure, Step, StepContext, Trace};
use hookspan_template::{Escape, Template};
use schemars::JsonSchema;
use serde::Deserialize;
use serde_json::{Value, json};

use crate::settings::required;
use crate::{Context, Settings};

/// Ends the paging of a server that never stops. At the smallest usual page it is 25,000 people.
const MOST_PAGES: usize = 1000;

const MADE_UP_V2: &str = r#"{"workspace_users": [{"email": "member@example.com", "first_name": "Example", "last_name": "Member"}], "total": 1}"#;
const MADE_UP_V3: &str = r#"{"data": {"workspace": {"collaborators": {"results": [
    {"collaborator": {"email": "member@example.com", "firstName": "Example", "lastName": "Member"}}
]}}}}"#;

/// Lists the people in a Bluescape workspace. Its output holds `members`, each with `email`,
/// `first_name` and `last_name`.
#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Members {
    /// A connection of type `bluescape`.
    connection: At<String>,
    /// The workspace's id.
    workspace: Template,
}

struct LookUp {
    connection: Arc<Connection>,
    workspace: Template,
}

impl Settings for Members {
    fn build(self, _: &Node, context: &Context, d: &mut Diagnostics) -> Option<impl Step + 'static> {
        let connection = context.connections.resolve(&self.connection, &["bluescape"], d)?;
        Some(LookUp { connection, workspace: self.workspace })
    }
}

/// Each person once, also where a change between two pages lists one again.
#[derive(Default)]
struct People {
    members: Vec<Value>,
    emails: HashSet<String>,
}

impl People {
    fn add(&mut self, user: &Value, [first_name, last_name]: [&str; 2]) {
        let text = |name: &str| user[name].as_str().unwrap_or_default();
        // Groups have no address.
        if !text("email").is_empty() && self.emails.insert(text("email").to_lowercase()) {
            self.members
                .push(json!({"email": text("email"), "first_name": text(first_name), "last_name": text(last_name)}));
        }
    }
}

fn endless() -> Failure {
    Failure::permanent(format!("Bluescape's list of members passes the limit of {MOST_PAGES} pages"))
}

impl LookUp {
    async fn over_rest(&self, workspace: &str, trace: &Trace) -> Result<People, Failure> {
        let path = format!("/v2/workspaces/{}/all_users", Escape::Url.apply(workspace));
        let (mut people, mut offset) = (People::default(), 0);
        for _ in 0..MOST_PAGES {
            let request = Request::get(&path).query("limit", "200").query("offset", &offset.to_string());
            let page = self.connection.call(request.made_up(MADE_UP_V2), trace, Reply::json).await?;
            let users = page["workspace_users"].as_array();
            let users = users.ok_or_else(|| Failure::permanent("Bluescape's reply has no list of workspace_users"))?;
            let known = people.members.len();
            users.iter().for_each(|user| people.add(user, ["first_name", "last_name"]));
            offset += users.len() as u64;
            // Paging is not documented for this route. A server that ignores it repeats its first page.
            if people.members.len() == known || page["total"].as_u64().is_some_and(|total| offset >= total) {
                return Ok(people);
            }
        }
        Err(endless())
    }

    async fn over_graphql(&self, workspace: &str, trace: &Trace) -> Result<People, Failure> {
        let mut people = People::default();
        let mut paging = "pagination: {pageSize: 100}".to_owned();
        for _ in 0..MOST_PAGES {
            let query = format!(
                "query($workspaceId: String!) {{ workspace(workspaceId: $workspaceId) {{ collaborators({paging}) \
                 {{ next results {{ collaborator {{ ... on User {{ email firstName lastName }} }} }} }} }} }}"
            );
            let request = Request::graphql(&query, &json!({"workspaceId": workspace})).made_up(MADE_UP_V3);
            let data = self.connection.graphql(request, trace).await?;
            let page = &data["workspace"]["collaborators"];
            let results = page["results"].as_array();
            let results =
                results.ok_or_else(|| Failure::permanent(format!("Bluescape shows no workspace {workspace:?}")))?;
            results.iter().for_each(|result| people.add(&result["collaborator"], ["firstName", "lastName"]));
            if results.is_empty() || page["next"].as_str().is_none_or(str::is_empty) {
                return Ok(people);
            }
            // A variable would have to name the cursor's type, which is not published. A JSON string is
            // also a GraphQL string.
            paging = format!("cursor: {}", page["next"]);
        }
        Err(endless())
    }
}

#[async_trait]
impl Step for LookUp {
    fn connection(&self) -> Option<&str> {
        Some(self.connection.name())
    }

    async fn run(&self, context: &StepContext<'_>) -> Result<Value, Failure> {
        let workspace = required("workspace", &self.workspace, &context.scope)?;
        let people = match self.connection.api() {
            Api::V2 => self.over_rest(&workspace, context.trace).await?,
            Api::V3 => self.over_graphql(&workspace, context.trace).await?,
        };
        Ok(json!({"members": people.members}))
    }
}
