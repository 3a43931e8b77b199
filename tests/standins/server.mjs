// What the stand-ins share: a loopback server that records each request and lets a test script
// failures. Every stand-in has these members:
//
//   url                   where it listens
//   requests              { method, path, query, headers, text, json, at, status } for each, in order
//   fail(reply, options)  answers with `reply` in place of the service; returns a function that ends that
//   close()               also called when the test `t` ends
//
// A reply is { status = 200, headers, json | text }, or { hang: true }, or { drop: true } to cut the
// connection. The options are `times` (1; may be Infinity), `when` (a part of the path, or a function of
// the request) and `applied` (the service does the work, and only its answer is replaced).

import { once } from "node:events";
import { createServer } from "node:http";

/** Ends a request with a refusal, from any depth of a handler. */
export class Refusal extends Error {
  constructor(reply) {
    super("refused");
    this.reply = reply;
  }
}

export function bearerToken(request) {
  return /^Bearer (.+)$/.exec(request.headers.authorization ?? "")?.[1];
}

/** `tokens` is a list of the valid tokens, or a function that judges one. */
export function accepts(tokens, token) {
  return token !== undefined && (typeof tokens === "function" ? tokens(token) : tokens.includes(token));
}

export function isObject(value) {
  return typeof value === "object" && value !== null && !Array.isArray(value);
}

async function read(incoming) {
  const chunks = [];
  for await (const chunk of incoming) chunks.push(chunk);
  const text = Buffer.concat(chunks).toString();
  const [path, search] = incoming.url.split(/\?(.*)/s);
  const query = Object.fromEntries(new URLSearchParams(search));
  const request = { method: incoming.method, path, query, headers: incoming.headers, text, at: Date.now() };
  if (/^application\/json\b/i.test(incoming.headers["content-type"] ?? "")) {
    try {
      request.json = JSON.parse(text);
    } catch {
      // Each service has its own answer to a body that is not JSON.
    }
  }
  return request;
}

function write(response, { status = 200, headers, json, text = "" }) {
  const type = json === undefined ? "text/plain" : "application/json";
  response.writeHead(status, { "content-type": `${type}; charset=utf-8`, ...headers });
  response.end(json === undefined ? text : JSON.stringify(json));
}

/** Serves `handle`, a function from a request to a reply, until the test `t` ends. */
export async function serve(t, handle) {
  const requests = [];
  const scripts = [];

  async function answer(request) {
    const script = scripts.find(({ times, when }) => times > 0 && when(request));
    if (script) script.times -= 1;
    if (script && !script.applied) return script.reply;
    try {
      const reply = await handle(request);
      return script?.reply ?? reply;
    } catch (error) {
      if (error instanceof Refusal) return error.reply;
      throw error;
    }
  }

  const server = createServer(async (incoming, response) => {
    // A sender that was killed halfway has sent nothing.
    const request = await read(incoming).catch(() => undefined);
    if (!request) return;
    requests.push(request);
    const reply = await answer(request);
    if (reply.drop) response.destroy();
    if (reply.drop || reply.hang) return;
    request.status = reply.status ?? 200;
    write(response, reply);
  });
  // Closing an idle connection just as a client reuses it would show as a failure nobody scripted.
  server.keepAliveTimeout = 0;
  await once(server.listen(0, "127.0.0.1"), "listening");

  function fail(reply, { times = 1, when = "", applied = false } = {}) {
    const matches = typeof when === "function" ? when : (request) => request.path.includes(when);
    const script = { reply, times, applied, when: matches };
    scripts.push(script);
    return () => {
      script.times = 0;
    };
  }

  async function close() {
    const closed = new Promise((resolve) => server.close(resolve));
    server.closeAllConnections();
    await closed;
  }

  t?.after(close);
  return { url: `http://127.0.0.1:${server.address().port}`, server, requests, fail, close };
}
