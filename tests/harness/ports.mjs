// Loopback ports that a server can leave and take again.
//
// They lie below the range that the kernel hands to outgoing connections, so none is taken while
// its server restarts. Holding the UDP port of the same number keeps other test processes off it.

import { randomInt } from "node:crypto";
import dgram from "node:dgram";
import { once } from "node:events";
import net from "node:net";

/** A free TCP port on 127.0.0.1, reserved until this process exits. */
export async function freePort() {
  for (let attempt = 0; attempt < 1000; attempt++) {
    const port = randomInt(11_000, 32_000);
    const claim = dgram.createSocket("udp4").unref();
    try {
      await once(claim.bind(port, "127.0.0.1"), "listening");
      const probe = net.createServer();
      await once(probe.listen(port, "127.0.0.1"), "listening");
      await once(probe.close(), "close");
      return port;
    } catch (error) {
      claim.close();
      if (error.code !== "EADDRINUSE") throw error;
    }
  }
  throw new Error("found no free port on 127.0.0.1");
}
