// Makes sure that nothing outlives its test, nor this process.

const pending = new Set();

process.on("exit", () => {
  // Last made, first undone: a server ends before its folder is removed.
  for (const undo of [...pending].reverse()) undo();
});
for (const signal of ["SIGHUP", "SIGINT", "SIGTERM"]) process.on(signal, () => process.exit(1));

/** Runs the synchronous `undo` when this process exits. Returns a function that cancels that. */
export function atExit(undo) {
  pending.add(undo);
  return () => pending.delete(undo);
}

const stacks = new WeakMap();

/** Runs `undo` when the test `owner` ends, before whatever was registered earlier. */
export function atEnd(owner, undo) {
  if (!owner) return;
  if (!stacks.has(owner)) {
    stacks.set(owner, []);
    owner.after(async () => {
      for (const next of stacks.get(owner).reverse()) await next();
    });
  }
  stacks.get(owner).push(undo);
}
