// A PostgreSQL server. It is a Daemon (process.mjs) with `url`, `port` and `dir`. Each connection
// is a process of its own that `pause` does not reach: stall it with a proxy.

import fs from "node:fs";
import path from "node:path";
import { tempDir } from "./files.mjs";
import { freePort } from "./ports.mjs";
import { Daemon, findProgram, run } from "./process.mjs";

const VERSIONS = "/usr/lib/postgresql";

function program(name) {
  const versions = fs.existsSync(VERSIONS) ? fs.readdirSync(VERSIONS).sort((a, b) => b - a) : [];
  return findProgram(name, "install Debian's postgresql", versions.map((version) => path.join(VERSIONS, version, "bin")));
}

/**
 * Options: `config` (more lines of postgresql.conf), `files` (put in the data folder, readable by
 * the server alone, as a TLS key must be), and `start: false`. `sql(text)` gives psql's output.
 */
export async function startPostgres(owner, { config = "", files = {}, start = true } = {}) {
  const port = await freePort();
  const dir = tempDir(owner);
  // PostgreSQL refuses to run as root.
  const user = process.getuid() === 0 ? { uid: 65534, gid: 65534 } : undefined;
  const give = (file) => user && fs.chownSync(file, user.uid, user.gid);
  const options = { cwd: dir, env: { LC_ALL: "C" }, ...user };
  give(dir);
  await run(program("initdb"), ["-D", dir, "-U", "hookspan", "-A", "trust", "-E", "UTF8", "--no-sync"], { ...options, check: true });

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
    ready: (daemon) => daemon.outputSinceStart.includes("ready to accept connections"),
    // A crash, with recovery at the next start; SIGKILL would leave its children and shared memory behind.
    killSignal: "SIGQUIT",
    ...options,
  });
  const url = `postgres://hookspan@127.0.0.1:${port}/postgres`;
  const sql = async (text) => (await run(program("psql"), [url, "-XAtc", text], { check: true })).stdout.trim();
  // On SIGTERM it would wait for its clients to leave.
  const stop = () => (server.signal("SIGINT"), server.exited());
  Object.assign(server, { url, port, dir, sql, stop });
  return start ? server.start() : server;
}
