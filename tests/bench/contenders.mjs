// What is measured. Each starts as `(owner, { sink, idlers, others })`, and gives a Daemon with a `url`.

import { freshNamespace, startBridge, startNats, startRabbit } from "../harness/index.mjs";
import { startFloor } from "./nginx.mjs";
import { startNodeRed } from "./node-red.mjs";

/** The ways in which a pipeline can pass an event by. */
export const MISSES = {
  from: () => ({ from: "elsewhere" }),
  types: (n) => ({ types: [`other.${n}`] }),
  when: (n) => ({ when: `data.property == "Other ${n}"` }),
};

/** `idlers` names one of MISSES, and adds `others` pipelines that miss in that way. */
function config(sink, idlers, others = 200) {
  const json = { doc: "{{data.docId}}", property: "{{data.property}}", value: "{{data.value}}" };
  const relay = { from: "roadmap", when: `data.property == "Status"`, steps: [{ type: "http", connection: "sink", json }] };
  const source = { type: "cycle.webhook", secret: "${CYCLE_SECRET}" };
  const idle = Array.from({ length: idlers ? others : 0 }, (_, n) => [`other-${n}`, { ...relay, ...MISSES[idlers](n) }]);
  return {
    connections: { sink: { type: "http", url: sink.url } },
    sources: { roadmap: source, ...(idlers === "from" && { elsewhere: source }) },
    pipelines: { relay, ...Object.fromEntries(idle) },
  };
}

const onBus = (startBroker) =>
  async function (owner, { sink, idlers, others }) {
    const broker = await startBroker?.(owner);
    const flags = [...(broker ? ["--bus", broker.url, "--namespace", freshNamespace()] : []), ...(process.env.BRIDGE_FLAGS?.split(" ") ?? [])];
    return Object.assign(await startBridge(owner, { config: config(sink, idlers, others), flags }), { broker });
  };

export const CONTENDERS = {
  floor: startFloor,
  "node-red": startNodeRed,
  embedded: onBus(),
  nats: onBus(startNats),
  amqp: onBus(startRabbit),
};
