// A TCP proxy in front of a loopback port, to break the network between the bridge and a server.

import { once } from "node:events";
import net from "node:net";
import { atEnd } from "./cleanup.mjs";
import { freePort } from "./ports.mjs";

export async function startProxy(owner, targetPort) {
  const proxy = new TcpProxy(await freePort(), targetPort);
  atEnd(owner, () => proxy.stop());
  return proxy.start();
}

class TcpProxy {
  /** How many connections it has taken in all. */
  connections = 0;
  #sockets = new Set();
  #stalled = false;
  #server = net.createServer({ noDelay: true }, (client) => this.#join(client));

  constructor(port, targetPort) {
    Object.assign(this, { port, targetPort });
  }

  /** How many connections are open now. */
  get open() {
    return Math.ceil(this.#sockets.size / 2);
  }

  /** `url`, with the proxy's port in place of the server's. */
  through(url) {
    return url.replace(`:${this.targetPort}`, `:${this.port}`);
  }

  /** Drops every open connection. New ones work. */
  cut() {
    for (const socket of this.#sockets) socket.destroy();
  }

  /** Drops the connection that was made last. The other open ones pass nothing more, not even their end. */
  cutNewestAndMuteOthers() {
    const sockets = [...this.#sockets];
    for (const socket of sockets.splice(-2)) socket.destroy();
    for (const socket of sockets) socket.removeAllListeners("data").removeAllListeners("close").removeAllListeners("error").on("error", () => {});
  }

  /** Holds all bytes, with TCP open, until `resume`. With `{ onlyOpen: true }` new connections work. */
  stall({ onlyOpen = false } = {}) {
    this.#stalled = !onlyOpen;
    for (const socket of this.#sockets) socket.pause();
  }

  resume() {
    this.#stalled = false;
    for (const socket of this.#sockets) socket.resume();
  }

  async start() {
    await once(this.#server.listen(this.port, "127.0.0.1"), "listening");
    return this;
  }

  /** Drops every connection, and refuses new ones until the next `start`. */
  async stop() {
    if (!this.#server.listening) return;
    this.#server.close();
    this.cut();
    await once(this.#server, "close");
  }

  #join(client) {
    this.connections++;
    const server = net.connect({ port: this.targetPort, host: "127.0.0.1", noDelay: true });
    this.#forward(client, server);
    this.#forward(server, client);
  }

  // Not `pipe`, which would resume a stalled socket whenever its peer drains.
  #forward(from, to) {
    this.#sockets.add(from);
    from.on("data", (bytes) => to.write(bytes));
    from.on("error", () => to.destroy());
    from.on("close", () => {
      this.#sockets.delete(from);
      to.end();
    });
    if (this.#stalled) from.pause();
  }
}
