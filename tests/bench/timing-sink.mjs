// A sink that times each event from the stamp that wrk put in its `value`. nginx cannot do this: its
// clock counts whole milliseconds, and the floor takes less than one.

import { once } from "node:events";
import net from "node:net";
import { atEnd } from "../harness/cleanup.mjs";
import { freePort } from "../harness/index.mjs";

const OK = Buffer.from("HTTP/1.1 200 OK\r\nContent-Length: 0\r\n\r\n");

/** `delays` fills with milliseconds. */
export async function startTimingSink(owner) {
  const [port, delays] = [await freePort(), []];
  const server = net.createServer({ noDelay: true }, (socket) => {
    let text = "";
    socket.on("error", () => {});
    socket.on("data", (bytes) => {
      text += bytes.latin1Slice();
      const stamp = text.endsWith("}") && /"value":"(\d+)"/.exec(text);
      if (!stamp) return;
      delays.push((Number(process.hrtime.bigint() / 1000n) - stamp[1]) / 1000);
      text = "";
      socket.write(OK);
    });
  });
  await once(server.listen({ port, host: "127.0.0.1", backlog: 4096 }), "listening");
  atEnd(owner, () => server.close());
  return { port, url: `http://127.0.0.1:${port}`, delays, delivered: () => delays.length };
}
