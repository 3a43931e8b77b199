// A Bluescape-shaped `commands` subscription, served by the real npm packages.
//
//   url                 for a connection's `url`
//   emit(fields)        adds a command to the history; cursors are "c1", "c2", ...
//   inits, starts       the token of each connection_init, and the arguments of each subscription that began
//   lastInit            the whole payload of the last connection_init
//   accepts(token)      replace it to refuse tokens
//   failure             set it to a message to refuse every subscription
//   oldest              the number of the oldest cursor that it still takes
//   sockets             the open WebSockets

import { EventEmitter, once } from "node:events";
import http from "node:http";
import https from "node:https";
import { createRequire } from "node:module";
import { atEnd } from "../harness/cleanup.mjs";
import { until } from "../harness/index.mjs";

// All through `require`, so that the servers and the schema share one copy of graphql.
const require = createRequire(import.meta.url);
const { buildSchema, execute, subscribe } = require("graphql");
const { WebSocketServer } = require("ws");

const SCHEMA = `
  interface Command { cursor: ID! }
  type Transform { x: Float!  y: Float! }
  type UpdateImage { transform: Transform! }
  union UpdateData = UpdateImage
  type Image { id: ID! }
  type CreateElementCommand implements Command { cursor: ID!  element: Image! }
  type UpdateElementCommand implements Command { cursor: ID!  workspaceId: String!  id: ID!  data: UpdateData! }
  type UploadAssetCommand implements Command {
    cursor: ID!  workspaceId: String!  elementId: String!  elementType: String!  ingestionState: String!
  }
  type DeleteElementCommand implements Command { cursor: ID! }
  type Query { ok: Boolean }
  type Subscription { commands(workspaceId: String!, cursor: ID): Command! }`;

const graphqlWs = (name) => (options, server, keepAlive) => require(name).useServer(options, server, keepAlive);

export const SERVERS = {
  "graphql-ws 4.5.1": graphqlWs("graphql-ws-4/lib/use/ws"),
  "graphql-ws 6": graphqlWs("graphql-ws-6/use/ws"),
  "subscriptions-transport-ws": ({ onConnect, ...options }, server) =>
    require("subscriptions-transport-ws").SubscriptionServer.create(
      { ...options, onConnect: (connectionParams) => onConnect({ connectionParams }) },
      server,
    ),
};

/** `inclusive` resumes with the cursor's own command, and `tls` is `{ cert, key }`. */
export async function startServer(t, kind, { keepAlive, inclusive = false, tls } = {}) {
  const history = [];
  const added = new EventEmitter().setMaxListeners(0);
  const self = { inits: [], starts: [], accepts: () => true, oldest: 0, history };

  async function* from(next) {
    for (;;) {
      while (next < history.length) yield { commands: history[next++] };
      await once(added, "command");
    }
  }

  const schema = buildSchema(SCHEMA);
  schema.getSubscriptionType().getFields().commands.subscribe = (_, args) => {
    if (self.failure) throw new Error(self.failure);
    const seen = args.cursor === undefined ? undefined : Number(args.cursor.slice(1));
    if (seen !== undefined && !(seen >= self.oldest)) throw new Error(`cursor ${args.cursor} has expired`);
    self.starts.push({ ...args });
    return from(seen === undefined ? history.length : seen - Number(inclusive));
  };

  const server = tls ? https.createServer(tls) : http.createServer();
  const sockets = new WebSocketServer({ server, path: "/v3/graphql" });
  function onConnect({ connectionParams }) {
    self.lastInit = connectionParams;
    self.inits.push(connectionParams?.Authorization);
    return self.accepts(connectionParams?.Authorization);
  }
  SERVERS[kind]({ schema, execute, subscribe, onConnect }, sockets, keepAlive);
  await once(server.listen(0, "127.0.0.1"), "listening");
  atEnd(t, () => {
    for (const socket of sockets.clients) socket.terminate();
    server.close().closeAllConnections();
  });

  const { port } = server.address();
  return Object.assign(self, {
    port,
    url: `${tls ? "https" : "http"}://127.0.0.1:${port}`,
    sockets: sockets.clients,
    started: (count) => until(() => self.starts.length >= count, () => `${count} subscriptions, not ${self.starts.length}`),
    emit(fields) {
      const n = history.length + 1;
      const upload = { workspaceId: "w1", elementId: `e${n}`, elementType: "Image", ingestionState: "complete_success" };
      history.push({ __typename: "UploadAssetCommand", cursor: `c${n}`, ...upload, ...fields });
      added.emit("command");
    },
  });
}
