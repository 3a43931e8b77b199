// A strict stand-in for Bluescape: v2 REST, and v3 GraphQL over HTTP, on the same content.
//
//   const bluescape = await startBluescape(t);
//   const note = bluescape.addElement("workspace-id", "element-id", "Note");
//
//   url, token                         for a connection's `url` and `token`
//   addWorkspace(id, members)          only these workspaces exist; it has `elements` and `members`
//   addElement(workspace, id, type)    also makes the workspace; its `history` lists each trait write
//   traits(element)                    the latest value of each
//   listeners, addListener(fields)     live objects: a test may set `status`
//   emit(payload)                      sends to the listeners that hear it, suspends one that never
//                                      answers 200, and gives the number that took it
//
// Options: `tokens` (a list, or a function), `pageSize` (the most it gives at once), `nestedTraits` (v2 lists
// traits as arrays of arrays) and `traitMutations`. See server.mjs for `requests` and `fail`.

import { refuse, v2 } from "./bluescape-v2.mjs";
import { v3 } from "./bluescape-v3.mjs";
import { latest, Workspaces } from "./bluescape-workspaces.mjs";
import { errorReply } from "./graphql.mjs";
import { accepts, bearerToken, serve } from "./server.mjs";

const TOKEN = "bluescape-stand-in-token";

export async function startBluescape(t, options = {}) {
  const { tokens = [TOKEN], pageSize = 200, nestedTraits = false, traitMutations = ["updateTraits"] } = options;
  const workspaces = new Workspaces();
  const { handle: rest, ...listeners } = v2({ workspaces, pageSize, nestedTraits });
  const graphql = v3({ workspaces, pageSize, traitMutations });

  const server = await serve(t, (request) => {
    const authorized = accepts(tokens, bearerToken(request));
    if (request.path === "/v3/graphql") {
      return authorized ? graphql(request) : errorReply("UNAUTHENTICATED", "Invalid token");
    }
    return authorized ? rest(request) : refuse(401, "Unauthorized");
  });
  return {
    ...server,
    ...listeners,
    token: TOKEN,
    addWorkspace: workspaces.add.bind(workspaces),
    addElement: workspaces.addElement.bind(workspaces),
    traits: latest,
  };
}
