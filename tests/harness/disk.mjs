// A small disk: a tmpfs in a mount namespace of its own, which ends with the test and needs no root.
//
//   const disk = await smallDisk(t, "96m");
//   const bridge = await startBridge(t, { config, dataDir: disk.dir, wrapper: disk.wrapper });

import { tempDir } from "./files.mjs";
import { Daemon, findProgram } from "./process.mjs";

/** Only a program that runs under `wrapper` sees the disk at `dir`. `size` is as mount takes it. */
export async function smallDisk(owner, size) {
  const [unshare, nsenter] = ["unshare", "nsenter"].map((name) => findProgram(name, "install Debian's util-linux"));
  const dir = tempDir(owner);
  const keeper = new Daemon(owner, {
    name: "a small disk (it needs user namespaces: try `unshare -rm true`)",
    program: unshare,
    args: ["-rm", "sh", "-c", 'mount -t tmpfs -o "size=$1" tmpfs "$2" && echo mounted && exec cat', "sh", size, dir],
    ready: ({ stdout }) => stdout.includes("mounted"),
  });
  await keeper.start();
  // Entering a mount namespace changes the working folder.
  const enter = `exec ${nsenter} --target ${keeper.pid} --user --mount --preserve-credentials env -C "$PWD" "$@"`;
  return { dir, wrapper: ["sh", "-c", enter, "sh"] };
}
