// Certificates, for tests of TLS.

import path from "node:path";
import { tempDir } from "./files.mjs";
import { findProgram, run } from "./process.mjs";

/** Paths of PEM files: `{ ca, server: { cert, key }, client: { cert, key } }`. The server is 127.0.0.1 and localhost. */
export async function makeCertificates(owner) {
  const openssl = findProgram("openssl", "install Debian's openssl");
  const cwd = tempDir(owner);

  async function issue(name, extensions, signer = []) {
    const [cert, key] = [path.join(cwd, `${name}.crt`), path.join(cwd, `${name}.key`)];
    const args = [
      ...["req", "-x509", "-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-nodes", "-days", "2"],
      ...["-subj", `/CN=${name}`, "-out", cert, "-keyout", key, ...signer],
      ...extensions.flatMap((extension) => ["-addext", extension]),
    ];
    await run(openssl, args, { cwd, check: true });
    return { cert, key };
  }

  const ca = await issue("ca", ["keyUsage=keyCertSign"]);
  const leaf = (name, ...extensions) => issue(name, ["basicConstraints=CA:FALSE", ...extensions], ["-CA", ca.cert, "-CAkey", ca.key]);
  return {
    ca: ca.cert,
    server: await leaf("server", "extendedKeyUsage=serverAuth", "subjectAltName=IP:127.0.0.1,DNS:localhost"),
    client: await leaf("client", "extendedKeyUsage=clientAuth"),
  };
}

/** What a plain `openssl req -x509` makes, `{ cert, key }`: it calls itself a CA. `at` sets the clock that dates it. */
export async function selfSigned(owner, { name = "localhost", altNames, at } = {}) {
  const cwd = tempDir(owner);
  const command = [
    ...(at ? [findProgram("faketime", "install Debian's faketime"), at] : []),
    ...[findProgram("openssl", "install Debian's openssl"), "req", "-x509", "-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256"],
    ...["-nodes", "-subj", `/CN=${name}`, "-out", "crt", "-keyout", "key", ...(altNames ? ["-addext", `subjectAltName=${altNames}`] : [])],
  ];
  await run(command[0], command.slice(1), { cwd, check: true });
  return { cert: path.join(cwd, "crt"), key: path.join(cwd, "key") };
}
