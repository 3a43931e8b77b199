// A strict stand-in for Cycle's GraphQL API and its webhooks.
//
//   const cycle = await startCycle(t);
//
//   graphqlUrl, token        for a connection's `url` and `token`
//   product                  { id, slug } of the one product
//   addDoc(id, fields)       a doc for `node` to find; `fields` replace the made-up ones
//   webhooks                 { id, label, url, ressources } for each that was created
//   secret, emit(payload)    signs a payload, sends it to the webhooks that hear it, and gives their statuses
//
// The option `tokens` lists the valid tokens. See server.mjs for `requests` and `fail`.

import { createHmac } from "node:crypto";

import { buildSchema } from "graphql";

import { coded, errorReply, execute } from "./graphql.mjs";
import { accepts, bearerToken, serve } from "./server.mjs";

const TOKEN = "cycle-stand-in-token";
const SECRET = "cycle-stand-in-secret";

const RESSOURCES = {
  "doc.create": "DOC_CREATED",
  "comment.create": "COMMENT_CREATED",
  "status.change": "STATUS_CHANGED",
  "value.change": "VALUE_CHANGED",
  "changelog.subscribe": "CHANGELOG_SUBSCRIBED",
};

// The type of createWebhook's `url` is not published. Its odd name here refuses a client that guesses it.
const schema = buildSchema(`
  scalar DefaultString
  scalar UnpublishedUrl
  interface Node { id: ID! }
  type Doctype implements Node { id: ID!  name: String! }
  type Status { id: ID!  category: String!  value: String! }
  type Customer { id: ID!  email: String  name: String }
  type Doc implements Node {
    id: ID!  title: String!  contentHtml: String  doctype: Doctype!  status: Status  customer: Customer
  }

  enum WebhookRessource { ${Object.values(RESSOURCES).join(" ")} }
  type Webhook { id: ID!  label: String  url: String!  ressources: [WebhookRessource!]! }
  type WebhookEdge { cursor: String!  node: Webhook! }
  type PageInfo { hasNextPage: Boolean!  endCursor: String }
  type Webhooks { edges: [WebhookEdge!]!  pageInfo: PageInfo! }
  type Product { id: ID!  slug: String!  webhooks: Webhooks! }

  type Query {
    node(id: ID!): Node
    getProductBySlug(slug: DefaultString!): Product
  }
  type Mutation {
    createWebhook(productId: ID!, url: UnpublishedUrl!, label: DefaultString!, ressources: [WebhookRessource!]!): Webhook
  }`);

export async function startCycle(t, { tokens = [TOKEN] } = {}) {
  const product = { id: "product-1", slug: "acme" };
  const docs = new Map();
  const webhooks = [];

  const root = {
    node: ({ id }) => docs.get(id),
    getProductBySlug({ slug }) {
      const edges = webhooks.map((node) => ({ cursor: node.id, node }));
      return slug === product.slug ? { ...product, webhooks: { edges, pageInfo: { hasNextPage: false } } } : null;
    },
    createWebhook({ productId, url, label, ressources }) {
      if (productId !== product.id) throw coded("CANT_SEE_PRODUCT", "CANT_SEE_PRODUCT");
      if (!URL.canParse(url) || ressources.length === 0) throw coded("BAD_USER_INPUT", "invalid url or ressources");
      webhooks.push({ id: `webhook-${webhooks.length + 1}`, label, url, ressources });
      return webhooks.at(-1);
    },
  };

  function addDoc(id, fields) {
    const status = { id: "status-1", category: "started", value: "In progress" };
    const doctype = { id: "doctype-1", name: "Feature" };
    docs.set(id, { __typename: "Doc", id, title: `Doc ${id}`, contentHtml: "", doctype, status, ...fields });
    return docs.get(id);
  }

  async function emit(payload) {
    const body = JSON.stringify(payload);
    const signature = createHmac("sha256", SECRET).update(body).digest("base64");
    const headers = { "content-type": "application/json", "cycle-signature": signature };
    const statuses = [];
    for (const { url, ressources } of webhooks) {
      // The stand-in never calls beyond this machine.
      if (!ressources.includes(RESSOURCES[payload.type]) || new URL(url).hostname !== "127.0.0.1") continue;
      const response = await fetch(url, { method: "POST", headers, body, redirect: "manual" });
      await response.arrayBuffer();
      statuses.push(response.status);
    }
    return statuses;
  }

  const server = await serve(t, (request) => {
    if (request.path !== "/graphql") return { status: 404, text: "Not found" };
    if (!accepts(tokens, bearerToken(request))) return errorReply("UNAUTHORIZED", "UNAUTHORIZED");
    return execute(schema, root, request);
  });
  const graphqlUrl = `${server.url}/graphql`;
  return { ...server, graphqlUrl, token: TOKEN, secret: SECRET, product, webhooks, addDoc, emit };
}
