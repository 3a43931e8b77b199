// A plain HTTP client. Unlike fetch, it sends any header as given, and costs little under load.

import http from "node:http";

/**
 * Sends one request: `{ status, headers, body, text, json }`. A `body` that is neither text nor a
 * Buffer is sent as JSON. Rejects if the connection fails or stays silent for `timeout` ms.
 */
export function request(url, { body, method = body === undefined ? "GET" : "POST", headers, timeout = 60_000, ...options } = {}) {
  const raw = body === undefined || typeof body === "string" || body instanceof Uint8Array;
  return new Promise((resolve, reject) => {
    const outgoing = http.request(url, {
      method,
      headers: { ...(!raw && { "content-type": "application/json" }), ...headers },
      timeout,
      agent: false,
      ...options,
    });
    outgoing.on("timeout", () => outgoing.destroy(new Error(`no answer from ${url} in ${timeout} ms`)));
    outgoing.on("error", reject);
    outgoing.on("response", (reply) => {
      readMessage(reply).then((message) => resolve({ status: reply.statusCode, ...message }), reject);
    });
    outgoing.end(raw ? body : JSON.stringify(body));
  });
}

/** Reads a request or a reply to its end. `json` is undefined unless the body is JSON. */
export async function readMessage(message) {
  const chunks = [];
  for await (const chunk of message) chunks.push(chunk);
  const body = Buffer.concat(chunks);
  const text = body.toString();
  return { headers: message.headers, body, text, json: parseJson(text) };
}

export function parseJson(text) {
  try {
    return text ? JSON.parse(text) : undefined;
  } catch {
    return undefined;
  }
}
