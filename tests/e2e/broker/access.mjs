// Logins and TLS. A wrong one ends the start with the reason, and no secret is logged.

import assert from "node:assert/strict";
import path from "node:path";
import { test } from "node:test";
import { makeCertificates, selfSigned, startNats, tempDir } from "../../harness/index.mjs";
import { newOperator } from "./nkeys.mjs";
import { prepare, start } from "./support.mjs";

const PASSWORD = "s3cret/p@ss,word";

async function delivers(t, url, flags) {
  const { bridge, sink, send } = await start(t, url, { flags: ["--log-level", "debug", ...(flags ?? [])] });
  await send(1);
  await sink.received(1);
  assert.doesNotMatch(bridge.output, /s3cret/);
  return bridge;
}

async function isRefused(t, url, flags, reason) {
  const { bridge } = await prepare(t, url, { flags });
  assert.equal((await bridge.spawn().exited()).code, 1);
  assert.match(bridge.output, reason);
  assert.doesNotMatch(bridge.output, /s3cret/);
}

async function checksCertificates(t, url, { ca, client }) {
  const identity = ["--bus-cert", client.cert, "--bus-cert-key", client.key];
  await delivers(t, url, ["--bus-ca", ca, ...identity]);
  await isRefused(t, url, identity, /TLS with .* fails.*check the CA/);
  await isRefused(t, url, ["--bus-ca", client.key, ...identity], /CA certificate in .*client\.key/);

  // Under TLS 1.3 a server may simply hang up on a client that shows no certificate.
  const { bridge } = await prepare(t, url, { flags: ["--bus-ca", ca] });
  await bridge.spawn().logged(/client certificate|cannot be reached/);
}

export function accessOnNats() {
  test("a password or a token in the URL logs in", async (t) => {
    const logins = [
      [`user: ops, password: "${PASSWORD}"`, `ops:${encodeURIComponent(PASSWORD)}`],
      ['token: "s3cret-token"', "s3cret-token"],
    ];
    for (const [settings, login] of logins) {
      const { port } = await startNats(t, { config: `authorization { ${settings} }` });
      await delivers(t, `nats://${login}@127.0.0.1:${port}`);
      await isRefused(t, `nats://${login}-not@127.0.0.1:${port}`, [], /refuses the login/);
    }
  });

  test("a credentials file logs in", async (t) => {
    const { config, credentials } = newOperator();
    const { url } = await startNats(t, { config });
    const dir = tempDir(t, { right: credentials, wrong: newOperator().credentials });
    await delivers(t, url, ["--bus-credentials", path.join(dir, "right")]);
    await isRefused(t, url, ["--bus-credentials", path.join(dir, "wrong")], /refuses the login/);
    await isRefused(t, url, ["--bus-credentials", path.join(dir, "missing")], /credentials in .*missing/);
  });

  test("TLS works with a private CA and a client certificate", async (t) => {
    const certificates = await makeCertificates(t);
    const { ca, server } = certificates;
    const { port } = await startNats(t, { config: `tls { cert_file: "${server.cert}", key_file: "${server.key}", ca_file: "${ca}", verify: true }` });
    await checksCertificates(t, `tls://127.0.0.1:${port}`, certificates);
  });

  test("the server's own certificate is trusted when it is given as the CA", async (t) => {
    const [own, other] = [await selfSigned(t), await selfSigned(t)];
    const { port } = await startNats(t, { config: `tls { cert_file: "${own.cert}", key_file: "${own.key}" }` });
    await delivers(t, `tls://localhost:${port}`, ["--bus-ca", own.cert]);
    await isRefused(t, `tls://localhost:${port}`, ["--bus-ca", other.cert], /TLS with .* fails/);
  });

  test("a server with less room than --bus-max-size is used up to its own limit", async (t) => {
    await delivers(t, (await startNats(t, { version: "old", jetstream: "max_file_store: 64MB" })).url);
  });

  test("a stream that cannot have --bus-max-size leaves the server room for the state", async (t) => {
    const nats = await startNats(t, { jetstream: "max_file_store: 200MB" });
    const bridge = await delivers(t, nats.url);
    assert.match(bridge.output, /the stream is smaller/);
    assert.doesNotMatch(bridge.output, /keeps its size/);
    const { reserved_storage: reserved } = await nats.monitor("/jsz");
    assert.ok(reserved > 50e6 && reserved < 160e6, `${reserved} bytes are reserved`);
  });

  test("more copies than there are servers is refused", async (t) => {
    await isRefused(t, (await startNats(t)).url, ["--bus-replicas", "3", "--state", "sqlite"], /lower --bus-replicas/);
  });
}

export function accessOnRabbit(kind) {
  test("a user, a password and a virtual host in the URL log in", async (t) => {
    const { port } = await kind.server();
    await kind.api("PUT", "/vhosts/team");
    await kind.api("PUT", "/users/ops", { password: PASSWORD, tags: "" });
    await kind.api("PUT", "/permissions/team/ops", { configure: ".*", write: ".*", read: ".*" });
    const login = `ops:${encodeURIComponent(PASSWORD)}`;
    await delivers(t, `amqp://${login}@127.0.0.1:${port}/team`);
    await isRefused(t, `amqp://${login}-not@127.0.0.1:${port}/team`, [], /refuses the login/);
    await isRefused(t, `amqp://${login}@127.0.0.1:${port}/other`, [], /vhost other not found/);
  });

  test("TLS works with a private CA and a client certificate, which are never ignored", async (t) => {
    const { tlsPort, certificates, url } = await kind.server();
    await checksCertificates(t, `amqps://localhost:${tlsPort}/`, certificates);
    await isRefused(t, url, ["--bus-ca", certificates.ca], /use amqps:\/\//);
  });
}
