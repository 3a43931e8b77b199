// What the tests of the sources that run by themselves share.

/** A configuration in which each source has a pipeline of its name, which posts the event to /NAME at the sink. */
export function forwarding(sink, sources, connections) {
  const pipeline = (name) => ({
    from: name,
    retry: { delay: "100ms", max_delay: "500ms" },
    steps: [{ type: "http", connection: "sink", path: `/${name}`, json: { event: "{{event}}", data: "{{data}}" } }],
  });
  return {
    connections: { sink: { type: "http", url: sink.url }, ...connections },
    sources,
    pipelines: Object.fromEntries(Object.keys(sources).map((name) => [name, pipeline(name)])),
  };
}

/** What a source's pipeline has posted, once that is at least `count`. */
export async function bodies(sink, name, count = 0) {
  return (await sink.received(count, ({ path }) => path === `/${name}`)).map(({ json }) => json);
}
