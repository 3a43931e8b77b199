// The two kinds of broker, each with what an operator or another program can do to it.

import assert from "node:assert/strict";
import { once } from "node:events";
import net from "node:net";
import { freePort, freshNamespace, makeCertificates, newBridge, startNats, startRabbit, startSink, until } from "../../harness/index.mjs";
import { configOf, pipeline } from "../delivery/support.mjs";

export const REDECLARED = "hookspan_bus_redeclared_total";

function lazily(start) {
  let started;
  return () => (started ??= start());
}

/** A sink, and a bridge on `url` that is not started yet. `send(n)` posts `{ key, n }` and expects 200. */
export async function prepare(t, url, { namespace = freshNamespace(), flags = [], pipelines = { p: pipeline() }, ...options } = {}) {
  const sink = await startSink(t);
  const bridge = await newBridge(t, { config: configOf(sink, pipelines, options), flags: ["--bus", url, "--namespace", namespace, ...flags] });
  async function send(n, more) {
    const reply = await bridge.post("in", { key: "k", n, ...more });
    assert.equal(reply.status, 200, reply.text);
  }
  return { sink, bridge, namespace, send };
}

export async function start(t, url, options) {
  const rig = await prepare(t, url, options);
  await rig.bridge.start();
  return rig;
}

/** Subscribes to `subject` on a plain socket, after `commands`. It returns a function that lists the bodies so far. */
async function natsSubscribe(t, server, subject, commands = "") {
  const socket = net.connect(server.port, "127.0.0.1").setEncoding("utf8");
  t.after(() => socket.destroy());
  let text = "";
  socket.on("data", (more) => (text += more)).on("error", () => {});
  await once(socket, "connect");
  socket.write(`CONNECT {"verbose":false}\r\nSUB ${subject} 1\r\n${commands}PING\r\n`);
  await until(() => text.includes("PONG"), "NATS to answer");
  return () => [...text.matchAll(/^MSG .*\r\n(.*)\r\n/gm)].map((match) => match[1]);
}

async function jetStream(t, server, verb) {
  const inbox = `_INBOX.${freshNamespace()}`;
  const replies = await natsSubscribe(t, server, inbox, `PUB $JS.API.${verb} ${inbox} 0\r\n\r\n`);
  const reply = JSON.parse(await until(() => replies()[0], `an answer to ${verb}`));
  assert.equal(reply.error, undefined);
  return reply;
}

export function nats(version) {
  const server = lazily(() => startNats(null, { version }));
  return {
    server,
    sizeSetting: /max_payload/,
    ackWait: 10_000,
    async deleteReader(t, namespace, name) {
      const list = async () => (await jetStream(t, await server(), `CONSUMER.NAMES.${namespace}_events`)).consumers;
      const consumer = await until(async () => (await list()).find((found) => found.startsWith(`${name}~`)));
      await jetStream(t, await server(), `CONSUMER.DELETE.${namespace}_events.${consumer}`);
    },
    deleteStorage: async (t, namespace) => jetStream(t, await server(), `STREAM.DELETE.${namespace}_events`),
    async listen(t, namespace, source) {
      const bodies = await natsSubscribe(t, await server(), `${namespace}.events.${source}`);
      return () => until(() => bodies()[0], "an announcement");
    },
  };
}

/** It takes messages up to 1 MiB, as NATS does, and also listens on `tlsPort` for clients with a certificate. */
export function rabbit() {
  const server = lazily(async () => {
    const [certificates, tlsPort] = [await makeCertificates(null), await freePort()];
    const config = `
      max_message_size = 1048576
      listeners.ssl.1 = 127.0.0.1:${tlsPort}
      ssl_options.cacertfile = ${certificates.ca}
      ssl_options.certfile = ${certificates.server.cert}
      ssl_options.keyfile = ${certificates.server.key}
      ssl_options.verify = verify_peer
      ssl_options.fail_if_no_peer_cert = true`.replace(/^ +/gm, "");
    return Object.assign(await startRabbit(null, { config, management: true }), { certificates, tlsPort });
  });
  async function api(method, route, body) {
    const reply = await (await server()).api(route, { method, body });
    assert.ok(reply.status < 300, `${method} ${route}: ${reply.status} ${reply.text}`);
    return reply.json;
  }
  return {
    server,
    api,
    sizeSetting: /max_message_size/,
    ackWait: 1500,
    /** For channels that open from now on, until the broker restarts. */
    async shortenAckWait() {
      const set = (name, value) => `application:set_env(rabbit, ${name}, ${value})`;
      await (await server()).ctl("eval", `${set("consumer_timeout", 1000)}, ${set("channel_tick_interval", 500)}.`);
    },
    deleteReader: (_t, namespace, name) => api("DELETE", `/bindings/%2F/e/${namespace}.pipelines/q/${namespace}.pipelines.${name}/${name}`),
    deleteStorage: (_t, namespace) => api("DELETE", `/queues/%2F/${namespace}.pipelines.p`),
    async listen(_t, namespace, source) {
      const queue = `${namespace}-outsider`;
      await api("PUT", `/queues/%2F/${queue}`, { durable: true });
      await api("POST", `/bindings/%2F/e/${namespace}.events/q/${queue}`, { routing_key: source });
      const get = () => api("POST", `/queues/%2F/${queue}/get`, { count: 1, ackmode: "ack_requeue_false", encoding: "auto" });
      return () => until(async () => (await get())[0]?.payload, "an announcement");
    },
  };
}
