// nginx in its two roles: the sink, and the floor.

import { freePort, request, startNginx as startAnyNginx } from "../harness/index.mjs";

function startNginx(owner, { port, workers, upstream = "", location }) {
  const http = `keepalive_requests 100000000; client_body_buffer_size 64k; ${upstream}`;
  const server = `location = /status { stub_status; } location / { ${location} }`;
  return startAnyNginx(owner, { port, workers, http, listen: "backlog=4096", server });
}

/** Answers 200. `delivered()` is how many requests it has had. */
export async function startCountingSink(owner, port) {
  const sink = await startNginx(owner, { port: port ?? (await freePort()), workers: 1, location: "return 200;" });
  // Each look is a request too.
  let looks = 0;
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
