// nginx with one server, on loopback. `listen`, `server` and `http` are pieces of its configuration.

import { once } from "node:events";
import net from "node:net";
import { tempDir } from "./files.mjs";
import { freePort } from "./ports.mjs";
import { Daemon, findProgram } from "./process.mjs";

/** A Daemon with `port`, `url` and `dir`, which relative paths in the configuration are under. */
export async function startNginx(owner, { port, workers = 1, http = "", listen = "", server }) {
  port ??= await freePort();
  const temporary = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"].map((name) => `${name}_temp_path ${name};`).join(" ");
  const dir = tempDir(owner, {
    "nginx.conf": `daemon off; worker_processes ${workers}; pid nginx.pid; events { worker_connections 8192; }
      http { access_log off; ${temporary} ${http} server { listen 127.0.0.1:${port} ${listen}; ${server} } }`,
  });
  const nginx = new Daemon(owner, {
    program: findProgram("nginx", "install Debian's nginx-light"),
    args: ["-p", dir, "-c", "nginx.conf", "-e", "stderr"],
    async ready() {
      const socket = net.connect(port, "127.0.0.1");
      await once(socket, "connect");
      return socket.destroy();
    },
    // SIGKILL would leave its workers running.
    killSignal: "SIGTERM",
  });
  const url = `${listen.includes("ssl") ? "https" : "http"}://127.0.0.1:${port}`;
  return Object.assign(await nginx.start(), { url, port, dir });
}
