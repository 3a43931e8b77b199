// Bluescape's v2 REST interface: traits, workspace users and listeners.

import { expand } from "./bluescape-workspaces.mjs";
import { isObject, Refusal } from "./server.mjs";

const COLLECTIONS = {
  text: "Text",
  notes: "Note",
  documents: "Document",
  canvas: "Canvas",
  images: "Image",
  browsers: "Browser",
  strokes: "Stroke",
};

const EVENT_TYPE = new RegExp(
  "^(ALL|(BROWSER|CANVAS|COMMENT|DOCUMENT|IMAGE|NOTE|STROKE|TEXT)_(ALL|CREATE|DELETE|UPDATE)|ATTACH_(ALL|ADD|DELETE)" +
    "|WORKSPACE_(ALL|ARCHIVE|DELETE|DUPLICATE|PUBLISH|UNPUBLISH|UPDATE)|WORKSPACE_USER_(ALL|ADD|REMOVE|ROLE_CHANGE|UPDATE))$",
);

const RESENDS = 5;

export function refuse(status, message) {
  throw new Refusal({ status, json: { error: { code: status, message, errors: [] } } });
}

/** Posts to a listener, and gives the status. The stand-in never calls beyond this machine. */
async function send(url, payload) {
  if (!["127.0.0.1", "localhost", "[::1]"].includes(new URL(url).hostname)) return 0;
  const request = { method: "POST", headers: { "content-type": "application/json" }, body: JSON.stringify(payload) };
  try {
    const response = await fetch(url, { ...request, redirect: "manual", signal: AbortSignal.timeout(20_000) });
    await response.arrayBuffer();
    return response.status;
  } catch {
    return 0;
  }
}

function checkListener({ url, eventTypes }) {
  if (typeof url !== "string" || !URL.canParse(url)) refuse(400, "url must be a URL");
  if (!Array.isArray(eventTypes) || eventTypes.length === 0) refuse(400, "eventTypes is required");
  for (const name of eventTypes) if (!EVENT_TYPE.test(name)) refuse(400, `unknown event type ${name}`);
}

function page(items, query, pageSize) {
  const limit = Math.min(Number(query.limit ?? 25), pageSize);
  const offset = Number(query.offset ?? 0);
  if (!(limit > 0 && offset >= 0) || Number(query.limit) > 200) refuse(400, "limit or offset is out of range");
  const shown = items.slice(offset, offset + limit);
  return [shown, { limit, offset, size: shown.length, total: items.length }];
}

/** Whether a listener hears a payload. Listeners name events NOTE_CREATE, and payloads CREATE_NOTE. */
function hears(listener, payload) {
  const [verb, noun] = payload.event.type.split("_");
  const names = ["ALL", "WORKSPACE_ALL", `${noun}_ALL`, `${noun}_${verb}`, payload.event.type];
  return (
    listener.status === "ACTIVE" &&
    listener.workspaceId === payload.workspace_id &&
    (!listener.targetId || listener.targetId === payload[noun.toLowerCase()]?.id) &&
    listener.eventTypes.some((name) => names.includes(name))
  );
}

export function v2({ workspaces, pageSize, nestedTraits }) {
  const listeners = [];
  let made = 0;

  const workspace = (id) => workspaces.get(id) ?? refuse(404, "Workspace not found");
  const listener = (id) => listeners.find((item) => item.id === id) ?? refuse(404, "Listener not found");

  function element(workspaceId, collection, id) {
    if (!Object.hasOwn(COLLECTIONS, collection)) refuse(400, `unknown object type ${collection}`);
    const { elements } = workspace(workspaceId);
    return elements.find((item) => item.id === id && item.type === COLLECTIONS[collection]) ?? refuse(404, "Not found");
  }

  function addListener(fields) {
    made += 1;
    listeners.push({ id: `listener-${made}`, type: "workspace", status: "ACTIVE", ...fields });
    return listeners.at(-1);
  }

  const routes = {
    "GET /workspaces/*/elements/*/*/traits"(_, ...where) {
      const { history } = element(...where);
      return { traits: nestedTraits ? history.map((entry) => [entry]) : history };
    },
    "POST /workspaces/*/elements/*/*/traits"({ json }, ...where) {
      const target = element(...where);
      if (!Array.isArray(json) || !json.every(isObject)) refuse(400, "traits must be an array of objects");
      if (target.ingestionState !== "complete_success") refuse(400, "the element is still being uploaded");
      try {
        target.history.push(...expand(json));
      } catch (error) {
        refuse(400, error.message);
      }
      return target.history;
    },
    "GET /workspaces/*/all_users"({ query }, id) {
      const users = workspace(id).members.filter(({ email }) => email);
      const [shown, { total }] = page(users, query, pageSize);
      return { workspace_users: shown.map((user) => ({ uid: `uid-${user.email}`, ...user })), total };
    },
    "GET /listeners"({ query }) {
      const all = listeners.filter(({ workspaceId }) => !query.workspace_id || workspaceId === query.workspace_id);
      const [shown, paging] = page(all, query, pageSize);
      return { listeners: shown, ...paging };
    },
    async "POST /listeners"({ json }) {
      if (!["workspace", "organization"].includes(json?.type)) refuse(400, "type is required");
      checkListener(json);
      const { type, url, workspaceId, targetId, eventTypes } = json;
      if (type === "workspace") workspace(workspaceId);
      const hook = { workspace_id: workspaceId, event: { id: `test-hook-${made}`, type: "TEST_HOOK" } };
      if ((await send(url, hook)) !== 200) refuse(400, "the url did not answer the TEST_HOOK with 200");
      return addListener({ type, url, workspaceId, targetId, eventTypes });
    },
    "GET /listeners/*": (_, id) => ({ listeners: listener(id) }),
    "PUT /listeners/*"({ json }, id) {
      const { url, status, targetId, eventTypes } = json ?? {};
      if (Boolean(targetId) !== Boolean(eventTypes)) refuse(400, "targetId and eventTypes go together");
      if (!url && !status && !targetId) refuse(400, "nothing to update");
      if (status && !["ACTIVE", "IN_ACTIVE"].includes(status)) refuse(400, "status must be ACTIVE or IN_ACTIVE");
      const changes = { ...(url && { url }), ...(status && { status }), ...(targetId && { targetId, eventTypes }) };
      checkListener({ ...listener(id), ...changes });
      Object.assign(listener(id), changes);
      return { message: "Listener updated", listener_id: id };
    },
    "DELETE /listeners/*"(_, id) {
      listeners.splice(listeners.indexOf(listener(id)), 1);
      return { message: "Listener deleted" };
    },
  };

  async function handle(request) {
    for (const [route, action] of Object.entries(routes)) {
      const pattern = new RegExp(`^${route.replace(" ", " /v2").replaceAll("*", "([^/]+)")}$`);
      const match = pattern.exec(`${request.method} ${request.path}`);
      if (match) return { json: await action(request, ...match.slice(1).map(decodeURIComponent)) };
    }
    return refuse(404, "Not found");
  }

  async function emit(payload) {
    const hearing = listeners.filter((item) => hears(item, payload));
    for (const item of hearing) {
      let attempts = 0;
      while (attempts <= RESENDS && (await send(item.url, payload)) !== 200) attempts += 1;
      if (attempts > RESENDS) item.status = "SUSPENDED";
    }
    return hearing.filter(({ status }) => status === "ACTIVE").length;
  }

  return { handle, listeners, addListener, emit };
}
