// Reads Prometheus' text format.

/** Every sample of a scrape, as `{ name, labels, value }`. */
export function parseMetrics(text) {
  return [...text.matchAll(/^(\w+)(?:\{(.*)\})? (\S+)$/gm)].map(([, name, labels = "", value]) => ({
    name,
    labels: Object.fromEntries([...labels.matchAll(/(\w+)=("(?:[^"\\]|\\.)*")/g)].map(([, key, quoted]) => [key, JSON.parse(quoted)])),
    value: Number(value),
  }));
}

/** The sum of the samples of `name` that carry `labels`; undefined if there is no such series. */
export function sumOf(samples, name, labels = {}) {
  const wanted = Object.entries(labels);
  const found = samples.filter((sample) => sample.name === name && wanted.every(([key, value]) => sample.labels[key] === value));
  return found.length ? found.reduce((sum, sample) => sum + sample.value, 0) : undefined;
}
