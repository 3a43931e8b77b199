// An HTTP server that records what it gets and answers as the test says.
//
// A reply is a status, `{ status, headers, json }` or `{ status, headers, body }`, HANG or CUT; or a
// function of the request that gives one, perhaps as a promise. The default is 200.
//
//   sink.script(500, CUT);                                       // the next two requests
//   sink.reply = (request) => (request.json.key === "a" ? 500 : 200);   // all others

import { once } from "node:events";
import http from "node:http";
import { atEnd } from "./cleanup.mjs";
import { readMessage } from "./http.mjs";
import { freePort } from "./ports.mjs";
import { until } from "./until.mjs";

/** Never answers. */
export const HANG = Symbol("hang");
/** Drops the connection without an answer. */
export const CUT = Symbol("cut");

export async function startSink(owner, reply = 200) {
  const sink = new Sink(await freePort(), reply);
  atEnd(owner, () => sink.stop());
  return sink.start();
}

class Sink {
  /** In order of arrival: `{ method, url, path, query, headers, body, text, json, at }`, and `status` once answered. */
  requests = [];
  #script = [];
  #server = http.createServer({ keepAliveTimeout: 0 }, (incoming, outgoing) => this.#serve(incoming, outgoing));

  constructor(port, reply) {
    Object.assign(this, { port, reply, url: `http://127.0.0.1:${port}` });
  }

  /** The requests that were answered with 2xx. */
  get accepted() {
    return this.requests.filter(({ status }) => status >= 200 && status < 300);
  }

  /** Queues one reply for each of the next requests. */
  script(...replies) {
    this.#script.push(...replies);
  }

  /** Waits for at least `count` requests that pass `filter`, and returns all that do. */
  async received(count, filter = () => true) {
    const found = () => this.requests.filter(filter);
    await until(() => found().length >= count, () => `${count} requests at the sink, which has ${found().length}`);
    return found();
  }

  async start() {
    await once(this.#server.listen({ port: this.port, host: "127.0.0.1", backlog: 4096 }), "listening");
    return this;
  }

  /** Refuses connections until the next `start`. */
  async stop() {
    if (!this.#server.listening) return;
    this.#server.close().closeAllConnections();
    await once(this.#server, "close");
  }

  async #serve(incoming, outgoing) {
    // A sender that is killed in the middle of a request has sent nothing.
    const message = await readMessage(incoming).catch(() => undefined);
    if (!message) return;
    const { method, url } = incoming;
    const [path, search] = url.split(/\?(.*)/);
    const request = { method, url, path, query: Object.fromEntries(new URLSearchParams(search)), ...message, at: Date.now() };
    this.requests.push(request);

    const next = this.#script.shift() ?? this.reply;
    const reply = (typeof next === "function" ? await next(request) : next) ?? 200;
    if (reply === HANG) return;
    if (reply === CUT) return void incoming.socket.destroy();
    const { status = 200, headers, json, body } = typeof reply === "number" ? { status: reply } : reply;
    request.status = status;
    outgoing.writeHead(status, { ...(json !== undefined && { "content-type": "application/json" }), ...headers });
    outgoing.end(json === undefined ? body : JSON.stringify(json));
  }
}
