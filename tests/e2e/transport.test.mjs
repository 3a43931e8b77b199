// The way to a service: HTTP/2, certificates on either side, and proxies.

import assert from "node:assert/strict";
import fs from "node:fs";
import http from "node:http";
import http2 from "node:http2";
import https from "node:https";
import net from "node:net";
import { describe, test } from "node:test";
import { findProgram, listen, makeCertificates, newBridge, run, selfSigned, startBridge, startNginx, startSink, until } from "../harness/index.mjs";
import { calling, delivered, send } from "./connections-support.mjs";

const read = (file) => fs.readFileSync(file, "utf8");
const pem = ({ cert, key }) => ({ cert: read(cert), key: read(key) });
const isUp = (bridge, value) => bridge.untilMetric("hookspan_connection_up", { connection: "api" }, value);

/** This machine's own proxies must not count. */
const NO_PROXIES = Object.fromEntries(["http", "https", "all", "no"].flatMap((name) => [[`${name}_proxy`, ""], [`${name.toUpperCase()}_PROXY`, ""]]));

describe("HTTP/2", { concurrency: 3 }, () => {
  test("nginx that demands a client certificate gets each call once, though it ends a socket after 20", async (t) => {
    const [{ ca, server, client }, sink] = [await makeCertificates(t), await startSink(t)];
    const nginx = await startNginx(t, {
      listen: "ssl http2",
      server: `ssl_certificate ${server.cert}; ssl_certificate_key ${server.key}; ssl_client_certificate ${ca}; ssl_verify_client on;
        keepalive_requests 20; client_body_buffer_size 1m; gzip on; gzip_types *; gzip_min_length 1;
        location / { proxy_pass ${sink.url}; proxy_set_header X-Seen "$server_protocol $ssl_client_s_dn"; }`,
    });
    sink.reply = { json: { ok: true } };
    const configFor = (settings) => calling({ type: "http", url: nginx.url, ca: `\${file:${ca}}`, ...settings }, { json: "{{data}}", fail_when: "!reply.body.ok" });
    const bridge = await startBridge(t, { config: configFor({}) });
    await send(bridge, 1, { text: "x".repeat(300_000) });
    assert.match((await bridge.deadLetters(1))[0].error, /No required SSL certificate/);

    const identity = { cert: `\${file:${client.cert}}`, cert_key: `\${file:${client.key}}` };
    bridge.configure(configFor(identity));
    await bridge.untilMetric("hookspan_config_reloads_total", { outcome: "ok" }, 1);
    await bridge.cli(["dead", "replay", "--all"], { check: true });
    await send(bridge, 100);
    await delivered(bridge, 101);
    assert.deepEqual(sink.requests.map(({ headers }) => headers["x-seen"]), Array(101).fill("HTTP/2.0 CN=client"));
    assert.equal(sink.requests.find(({ json }) => json.text).json.text.length, 300_000);

    bridge.configure(configFor({ cert: read(client.cert) + read(client.key), http2: false }));
    await bridge.untilMetric("hookspan_config_reloads_total", { outcome: "ok" }, 2);
    await send(bridge);
    assert.equal((await sink.received(102)).at(-1).headers["x-seen"], "HTTP/1.1 CN=client");
  });

  test("is given up for a server that demands HTTP/1.1, and a stream reset after a 200 is no repeat", async (t) => {
    const { ca, server: pair } = await makeCertificates(t);
    const seen = [];
    const server = http2.createSecureServer({ ...pem(pair), allowHTTP1: true }, (request, reply) => {
      seen.push(`${request.httpVersion} ${request.url}`);
      if (request.httpVersion === "1.1") return reply.end();
      request.stream.on("error", () => {});
      if (request.url === "/old") return request.stream.close(http2.constants.NGHTTP2_HTTP_1_1_REQUIRED);
      reply.write("{", () => request.stream.session.ping(() => request.stream.destroy(new Error("cut"))));
    });
    const connection = { type: "http", url: `https://127.0.0.1:${await listen(t, server)}`, ca: read(ca) };
    const bridge = await startBridge(t, { config: calling(connection, { path: "/reset" }, { path: "/old" }) });
    await send(bridge);
    await delivered(bridge, 1);
    assert.deepEqual(seen, ["2.0 /reset", "2.0 /old", "1.1 /old"]);
  });
});

describe("a certificate", { concurrency: 3 }, () => {
  test("that a server demands in the handshake keeps events until it is given", async (t) => {
    const { ca, server, client } = await makeCertificates(t);
    const port = await listen(t, https.createServer({ ...pem(server), ca: read(ca), requestCert: true }, (_, reply) => reply.end()));
    const connection = { type: "http", url: `https://127.0.0.1:${port}`, ca: read(ca) };
    const bridge = await startBridge(t, { config: calling(connection) });
    await send(bridge);
    await bridge.logged(/wants a client certificate/);

    bridge.configure(calling({ ...connection, cert: read(client.cert), cert_key: read(server.key) }));
    await bridge.logged(/it is not the key of the certificate/);
    bridge.configure(calling({ ...connection, cert: read(client.cert), cert_key: read(client.key) }));
    await delivered(bridge, 1);
    for (const { key } of [server, client]) assert.ok(!bridge.output.includes(read(key).split("\n")[1]));
  });

  test("that is the server's own is trusted when given, but only that one, under its name and within its dates", async (t) => {
    const cases = {
      common: [{}, "localhost"],
      alternative: [{ name: "other", altNames: "IP:127.0.0.1" }, "127.0.0.1"],
      misnamed: [{}, "127.0.0.1", /not valid for name/],
      outranked: [{ altNames: "DNS:other" }, "localhost", /not valid for name/],
      expired: [{ at: "-1 year" }, "localhost", /expired/],
      early: [{ at: "+1 year" }, "localhost", /not valid yet/],
      twin: [{}, "localhost", /set the connection's `ca`/],
    };
    const config = { ...calling(), connections: {}, pipelines: {} };
    for (const [name, [settings, host]] of Object.entries(cases)) {
      const own = await selfSigned(t, settings);
      const port = await listen(t, https.createServer(pem(own), (_, reply) => reply.end()));
      config.connections[name] = { type: "http", url: `https://${host}:${port}`, ca: read((name === "twin" ? await selfSigned(t) : own).cert) };
      config.pipelines[name] = { from: "in", retry: { give_up_after: "0s" }, steps: [{ type: "http", connection: name }] };
    }
    const bridge = await startBridge(t, { config });
    await send(bridge);
    await delivered(bridge, 2);
    for (const { pipeline, error } of await bridge.deadLetters(5)) assert.match(error, cases[pipeline][2]);
  });
});

/** An HTTP proxy that lets in `login`, and notes what it carries. */
async function startHttpProxy(t, login) {
  const proxy = { login, carried: [], refused: 0 };
  function admits({ url, headers }) {
    const passes = !proxy.login || headers["proxy-authorization"] === `Basic ${btoa(proxy.login)}`;
    if (passes) proxy.carried.push(url);
    else proxy.refused++;
    return passes;
  }
  const server = http.createServer((request, reply) => reply.writeHead(admits(request) ? 200 : 407).end());
  server.on("connect", (request, socket) => {
    if (!admits(request)) return socket.end("HTTP/1.1 407 Proxy Authentication Required\r\n\r\n");
    socket.write("HTTP/1.1 200 OK\r\n\r\n");
    join(socket, request.url.split(":")[1]);
  });
  return Object.assign(proxy, { port: await listen(t, server) });
}

function join(socket, port) {
  socket.pipe(net.connect(port, "127.0.0.1").on("error", () => socket.destroy())).pipe(socket);
}

describe("a proxy", { concurrency: 3 }, () => {
  for (const scheme of ["http", "https"]) {
    test(`that answers 407 pauses an ${scheme} connection, past give_up_after`, async (t) => {
      const [{ ca, server }, proxy] = [await makeCertificates(t), await startHttpProxy(t, "someone:else")];
      const port = await listen(t, https.createServer(pem(server), (_, reply) => reply.end()));
      const config = calling({ type: "http", url: `${scheme}://127.0.0.1:${port}`, ca: read(ca) });
      config.pipelines.call.retry.give_up_after = "0s";
      const bridge = await startBridge(t, { config, env: { ...NO_PROXIES, ALL_PROXY: `ops:a%20proxy-password@127.0.0.1:${proxy.port}` } });
      await send(bridge, 3);
      await isUp(bridge, 0);
      await bridge.logged(/proxy.*wants other credentials/);
      proxy.login = "ops:a proxy-password";
      await delivered(bridge, 3);
      assert.doesNotMatch(bridge.output, /proxy-password/);
    });
  }

  test("that refuses a token request does not call for a new login", async (t) => {
    const [proxy, sink] = [await startHttpProxy(t, "someone:else"), await startSink(t)];
    const oauth = { client_id: "a", refresh_token: "a-refresh-token", token_url: `${sink.url}/token` };
    const env = { ...NO_PROXIES, HTTP_PROXY: `http://127.0.0.1:${proxy.port}` };
    const bridge = await startBridge(t, { config: calling({ type: "http", url: sink.url, oauth }), env });
    await isUp(bridge, 0);
    assert.equal(await bridge.metric("hookspan_connection_needs_login"), 0);
  });

  test("may speak SOCKS 5", async (t) => {
    const [sink, targets] = [await startSink(t), []];
    const socks = net.createServer((socket) => {
      socket.once("data", () => {
        socket.write(Buffer.from([5, 0]));
        socket.once("data", (asked) => {
          targets.push(asked.readUInt16BE(asked.length - 2));
          socket.write(Buffer.from([5, 0, 0, 1, 0, 0, 0, 0, 0, 0]));
          join(socket, targets.at(-1));
        });
      });
    });
    const env = { ...NO_PROXIES, ALL_PROXY: `socks5://127.0.0.1:${await listen(t, socks)}` };
    await send(await startBridge(t, { config: calling({ type: "http", url: sink.url }), env }));
    await sink.received(1);
    assert.deepEqual(targets, [sink.port]);
  });

  test("that cannot be used is refused at start-up, without its password", async (t) => {
    for (const HTTPS_PROXY of ["ftp://ops:proxy-password@127.0.0.1", "http://ops:proxy-password@127.0.0.1:port"]) {
      const bridge = await newBridge(t, { config: calling({ type: "http", url: "http://127.0.0.1:1" }), env: { ...NO_PROXIES, HTTPS_PROXY } });
      assert.equal((await bridge.spawn().exited()).code, 1);
      assert.match(bridge.output, /HTTPS_PROXY is not a proxy's URL/);
      assert.doesNotMatch(bridge.output, /proxy-password/);
    }
  });

  test("is gone around just where curl goes around it", async (t) => {
    const [proxy, sink] = [await startHttpProxy(t), await startSink(t)];
    const hosts = { name: `http://localhost:${sink.port}`, address: sink.url };
    const config = { ...calling(), connections: {}, pipelines: {} };
    for (const [name, url] of Object.entries(hosts)) {
      config.connections[name] = { type: "http", url };
      config.pipelines[name] = { from: "in", steps: [{ type: "http", connection: name, path: `/bridge/${name}` }] };
    }
    const lists = ["*", "a.test, LOCALHOST.", ".localhost,127.0.0.0/8", "host,0.0.1,10.0.0.0/8", `*.localhost,127.0.0.1:${sink.port},*`];
    for (const settings of [...lists.map((NO_PROXY) => ({ NO_PROXY })), { NO_PROXY: "localhost", no_proxy: "127.0.0.1" }]) {
      const env = { ...NO_PROXIES, http_proxy: `http://127.0.0.1:${proxy.port}`, ...settings };
      sink.requests.length = proxy.carried.length = 0;
      const bridge = await startBridge(t, { config, env });
      await send(bridge);
      for (const [name, url] of Object.entries(hosts)) await run(findProgram("curl", "install Debian's curl"), ["-s", `${url}/curl/${name}`], { env });
      await until(() => sink.requests.length + proxy.carried.length === 4, "four requests");
      const direct = (who) => sink.requests.map(({ path }) => path.split("/")).filter((parts) => parts[1] === who).map((parts) => parts[2]).sort();
      assert.deepEqual(direct("bridge"), direct("curl"), JSON.stringify(settings));
      await bridge.kill();
    }
  });
});
