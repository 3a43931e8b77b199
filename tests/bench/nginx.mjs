// nginx in its two roles: the sink, and the floor.

import { Daemon, findProgram, freePort, request, tempDir } from "../harness/index.mjs";

async function startNginx(owner, { port, workers, upstream = "", location }) {
  const temporary = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"].map((name) => `${name}_temp_path ${name};`).join(" ");
  const dir = tempDir(owner, {
    "nginx.conf": `daemon off; worker_processes ${workers}; pid nginx.pid; events { worker_connections 8192; }
      http {
        access_log off; keepalive_requests 100000000; client_body_buffer_size 64k; ${temporary} ${upstream}
        server { listen 127.0.0.1:${port} backlog=4096; location = /status { stub_status; } location / { ${location} } }
      }`,
  });
  const url = `http://127.0.0.1:${port}`;
  const nginx = new Daemon(owner, {
    program: findProgram("nginx", "install Debian's nginx-light"),
    args: ["-p", dir, "-c", "nginx.conf", "-e", "stderr"],
    ready: async () => (await request(`${url}/status`)).status === 200,
    // SIGKILL would leave its workers running.
    killSignal: "SIGTERM",
  });
  return Object.assign(await nginx.start(), { url, port });
}

/** Answers 200. `delivered()` is how many requests it has had. */
export async function startCountingSink(owner, port) {
  const sink = await startNginx(owner, { port: port ?? (await freePort()), workers: 1, location: "return 200;" });
  // One look found it ready. A bridge may be delivering by then, so no later count can serve as zero.
  let looks = 1;
  const delivered = async () => Number((await request(`${sink.url}/status`)).text.match(/^ \d+ \d+ (\d+)/m)[1]) - ++looks;
  return Object.assign(sink, { delivered });
}

/** A plain keep-alive proxy: no signature, no disk, no template. */
export async function startFloor(owner, { sink }) {
  return startNginx(owner, {
    port: await freePort(),
    workers: "auto",
    upstream: `upstream sink { server 127.0.0.1:${sink.port}; keepalive 128; keepalive_requests 100000000; }`,
    location: `proxy_pass http://sink; proxy_http_version 1.1; proxy_set_header Connection "";`,
  });
}
