// NATS keys as `nk` would make them, and an operator with one account and one user, as `nsc` would.

import { generateKeyPairSync, sign } from "node:crypto";

const ALPHABET = "ABCDEFGHIJKLMNOPQRSTUVWXYZ234567";
const letter = (name) => ALPHABET.indexOf(name);

/** Base 32 of the bytes and their CRC-16. */
function encode(bytes) {
  let crc = 0;
  for (const byte of bytes) {
    crc ^= byte << 8;
    for (let bit = 0; bit < 8; bit++) crc = ((crc << 1) ^ (crc & 0x8000 ? 0x1021 : 0)) & 0xffff;
  }
  const bits = [...bytes, crc & 0xff, crc >> 8].map((byte) => byte.toString(2).padStart(8, "0")).join("");
  return bits.replace(/.{1,5}/g, (group) => ALPHABET[parseInt(group.padEnd(5, "0"), 2)]);
}

/** `role` is the first letter of the public key: O, A or U. */
export function newKey(role) {
  const { privateKey } = generateKeyPairSync("ed25519");
  const { x, d } = privateKey.export({ format: "jwk" });
  const id = encode([letter(role) << 3, ...Buffer.from(x, "base64url")]);
  const seed = encode([(letter("S") << 3) | (letter(role) >> 2), (letter(role) & 3) << 6, ...Buffer.from(d, "base64url")]);
  return { id, seed, privateKey };
}

function issue(issuer, subject, nats) {
  const part = (value) => Buffer.from(JSON.stringify(value)).toString("base64url");
  const claims = { iat: Math.floor(Date.now() / 1000), iss: issuer.id, sub: subject.id, name: nats.type, nats: { ...nats, version: 2 } };
  const signed = `${part({ typ: "JWT", alg: "ed25519-nkey" })}.${part(claims)}`;
  return `${signed}.${sign(null, Buffer.from(signed), issuer.privateKey).toString("base64url")}`;
}

const unlimited = (...names) => Object.fromEntries(names.map((name) => [name, -1]));

/**
 * Lines for the server's configuration, and the content of the user's credentials file. `allowance` is
 * the account's limits, which must include those of JetStream.
 */
export function newOperator(allowance = unlimited("mem_storage", "disk_storage", "streams", "consumer")) {
  const [operator, system, account, user] = ["O", "A", "A", "U"].map(newKey);
  const traffic = unlimited("subs", "data", "payload");
  const limits = { ...traffic, ...unlimited("conn"), ...allowance };
  const config = `
    operator: "${issue(operator, operator, { type: "operator" })}"
    system_account: "${system.id}"
    resolver: MEMORY
    resolver_preload: {
      "${system.id}": "${issue(operator, system, { type: "account", limits: traffic })}"
      "${account.id}": "${issue(operator, account, { type: "account", limits })}"
    }`;
  const block = (name, text) => `-----BEGIN ${name}-----\n${text}\n------END ${name}------\n\n`;
  const credentials = block("NATS USER JWT", issue(account, user, { type: "user", ...traffic })) + block("USER NKEY SEED", user.seed);
  return { config, credentials };
}
