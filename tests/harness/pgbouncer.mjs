// PgBouncer in transaction mode. It is a Daemon (process.mjs) with `url`, `port` and `sql(text)`, as
// the server behind it is. `admin("RECONNECT")` runs a command of its console.

import { tempDir } from "./files.mjs";
import { freePort } from "./ports.mjs";
import { give, postgresUrl, psql, UNPRIVILEGED } from "./postgres.mjs";
import { Daemon, findProgram } from "./process.mjs";

/** Options: `size` (the server connections that all clients share), and `config` (more lines of pgbouncer.ini). */
export async function startPgBouncer(owner, postgres, { size = 2, config = "" } = {}) {
  const program = findProgram("pgbouncer", "install Debian's pgbouncer");
  const port = await freePort();
  const settings = `
    [databases]
    postgres = host=127.0.0.1 port=${postgres.port}
    [pgbouncer]
    listen_addr = 127.0.0.1
    listen_port = ${port}
    unix_socket_dir =
    auth_type = trust
    auth_file = users.txt
    admin_users = hookspan
    pool_mode = transaction
    default_pool_size = ${size}
    log_connections = 0
    log_disconnections = 0
    ${config}\n`;
  const dir = tempDir(owner, { "pgbouncer.ini": settings.replace(/^ +/gm, ""), "users.txt": '"hookspan" ""\n' });
  give(dir);

  const ready = (daemon) => daemon.outputSinceStart.includes("process up");
  const server = new Daemon(owner, { name: `PgBouncer on port ${port}`, program, args: ["pgbouncer.ini"], cwd: dir, ready, ...UNPRIVILEGED });
  const url = postgresUrl({ port });
  const admin = (command) => psql(url.replace(/postgres$/, "pgbouncer"), command);
  return Object.assign(server, { url, port, sql: (text) => psql(url, text), admin }).start();
}
