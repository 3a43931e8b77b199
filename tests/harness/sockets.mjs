// Servers that a test writes itself, down to the bytes.

import { once } from "node:events";
import net from "node:net";
import tls from "node:tls";
import { atEnd } from "./cleanup.mjs";
import { freePort } from "./ports.mjs";

/** Starts any of Node's servers on loopback, and gives its port. Its sockets end with the owner. */
export async function listen(owner, server) {
  const sockets = new Set();
  server.on("connection", (socket) => sockets.add(socket.on("error", () => {}).on("close", () => sockets.delete(socket))));
  await once(server.listen(await freePort(), "127.0.0.1"), "listening");
  atEnd(owner, () => {
    server.close();
    for (const socket of sockets) socket.destroy();
  });
  return server.address().port;
}

/**
 * Calls `answer(socket, path)` as soon as a request begins, and reads no more than has come by then.
 * `paths` lists the requests. `credentials` is `{ cert, key }`, for TLS.
 */
export async function startRawServer(owner, answer, credentials) {
  const paths = [];
  function serve(socket) {
    socket.on("error", () => {}).once("data", (bytes) => {
      socket.pause();
      paths.push(bytes.toString("latin1", 0, 200).split(" ")[1]);
      answer(socket, paths.at(-1));
    });
  }
  const port = await listen(owner, credentials ? tls.createServer(credentials, serve) : net.createServer(serve));
  return { paths, port, url: `${credentials ? "https" : "http"}://127.0.0.1:${port}` };
}
