// PostgreSQL servers. Each is a Daemon (process.mjs) with `url`, `port` and `dir`. Each connection
// is a process of its own that `pause` does not reach: stall it with a proxy.

import fs from "node:fs";
import path from "node:path";
import { tempDir } from "./files.mjs";
import { freePort } from "./ports.mjs";
import { Daemon, findProgram, run } from "./process.mjs";
import { until } from "./until.mjs";

const VERSIONS = "/usr/lib/postgresql";

/** The options of `spawn` for a server that refuses to run as root. */
export const UNPRIVILEGED = process.getuid() === 0 ? { uid: 65534, gid: 65534 } : undefined;

/** Hands `file` to the user of `UNPRIVILEGED`. */
export function give(file) {
  if (UNPRIVILEGED) fs.chownSync(file, UNPRIVILEGED.uid, UNPRIVILEGED.gid);
}

function program(name) {
  const versions = fs.existsSync(VERSIONS) ? fs.readdirSync(VERSIONS).sort((a, b) => b - a) : [];
  return findProgram(name, "install Debian's postgresql", versions.map((version) => path.join(VERSIONS, version, "bin")));
}

/** What psql prints for `text`, on a connection of its own to `url`. */
export async function psql(url, text) {
  return (await run(program("psql"), [url, "-XAtc", text], { check: true })).stdout.trim();
}

/** One URL that lists the `port` of each server or proxy, in this order. */
export function postgresUrl(...hosts) {
  return `postgres://hookspan@${hosts.map(({ port }) => `127.0.0.1:${port}`).join(",")}/postgres`;
}

/**
 * Options: `config` (more lines of postgresql.conf), `files` (put in the data folder, readable by
 * the server alone, as a TLS key must be), `standbyOf` (a running server to copy and follow), and
 * `start: false`. `sql(text)` gives psql's output.
 */
export async function startPostgres(owner, { config = "", files = {}, standbyOf, start = true } = {}) {
  const port = await freePort();
  const dir = tempDir(owner);
  const options = { cwd: dir, env: { LC_ALL: "C" }, ...UNPRIVILEGED };
  give(dir);
  const [maker, ...args] = standbyOf
    ? ["pg_basebackup", "-d", standbyOf.url, "--write-recovery-conf", "--checkpoint=fast"]
    : ["initdb", "-U", "hookspan", "-A", "trust", "-E", "UTF8"];
  await run(program(maker), [...args, "-D", dir, "--no-sync"], { ...options, check: true });

  const settings = `listen_addresses = '127.0.0.1'\nport = ${port}\nunix_socket_directories = ''\nshared_buffers = 32MB\n`;
  fs.appendFileSync(path.join(dir, "postgresql.conf"), `${settings}${config}\n`);
  for (const [name, content] of Object.entries(files)) {
    fs.writeFileSync(path.join(dir, name), content, { mode: 0o600 });
    give(path.join(dir, name));
  }

  const server = new Daemon(owner, {
    name: `PostgreSQL on port ${port}`,
    program: program("postgres"),
    args: ["-D", dir],
    ready: (daemon) => /ready to accept (read.only )?connections/.test(daemon.outputSinceStart),
    // A crash, with recovery at the next start; SIGKILL would leave its children and shared memory behind.
    killSignal: "SIGQUIT",
    ...options,
  });
  const url = postgresUrl({ port });
  const sql = (text) => psql(url, text);
  // On SIGTERM it would wait for its clients to leave.
  const stop = () => (server.signal("SIGINT"), server.exited());
  Object.assign(server, { url, port, dir, sql, stop });
  return start ? server.start() : server;
}

/**
 * A primary and a synchronous standby, which so has every commit: `{ primary, standby, url, failOver() }`.
 * `url` lists both. `failOver` kills the primary, leaves it down, and promotes the standby.
 */
export async function startPostgresPair(owner, { config } = {}) {
  const primary = await startPostgres(owner, { config });
  const standby = await startPostgres(owner, { standbyOf: primary });
  // Only after the copy, or the promoted standby would wait for a standby of its own.
  await primary.sql("ALTER SYSTEM SET synchronous_standby_names = '*'");
  primary.signal("SIGHUP");
  await until(async () => (await primary.sql("SELECT sync_state FROM pg_stat_replication")) === "sync", "the standby to be synchronous");

  async function failOver() {
    await primary.kill();
    if ((await standby.sql("SELECT pg_promote()")) !== "t") throw new Error(`the standby was not promoted\n${standby.testimony()}`);
  }
  return { primary, standby, url: postgresUrl(primary, standby), failOver };
}
