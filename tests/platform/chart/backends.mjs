// A release does not move to another bus or store while its events stay behind.

import assert from "node:assert/strict";
import fs from "node:fs";
import path from "node:path";
import YAML from "yaml";
import { render } from "../../harness/helm.mjs";
import { ROOT, request, startBridge, startNats, startSink, until } from "../../harness/index.mjs";
import { newPod } from "../../harness/pod.mjs";
import { AMQP, IMAGE, NATS, NO_JOBS, POSTGRES, RELEASED, onEachHelm, onHelm4 } from "./support.mjs";

const RELAY = "connections:\n  sink: {type: http, url: '${SINK}'}\nsources:\n  in: {type: webhook, verify: none}\npipelines:\n  out:\n    from: in\n    steps: [{type: http, connection: sink, json: '{{data}}'}]\n";

/** Expects a refusal, and gives the value of `movedFrom` that it names. */
async function refusal(space, values, reason = /would stay behind/) {
  const { code, stderr } = await space.tryDeploy({ ...NO_JOBS, ...values });
  assert.equal(code, 1, JSON.stringify(values));
  assert.match(stderr, reason);
  return stderr.match(/movedFrom=(\S+)/)?.[1];
}

const allowed = (space, values) => space.deploy({ ...NO_JOBS, ...values }, { args: ["--dry-run=server"] });

function migratePodOfTheDocs() {
  const [, indent, text] = fs.readFileSync(path.join(ROOT, "docs/kubernetes.md"), "utf8").match(/^( *)```yaml\n([^`]*hookspan-migrate[^`]*)```/m);
  return YAML.parse(text.replaceAll(new RegExp(`^${indent}`, "gm"), ""));
}

export default function backends() {
  onEachHelm("the released chart's embedded bus is left only by the documented steps, which carry its events over", async (space, t) => {
    const [sink, nats] = [await startSink(t), await startNats(t)];
    const values = { pipelines: { main: RELAY }, env: [{ name: "SINK", value: sink.url }] };
    await sink.stop();
    const old = await (await newPod(t, { values: { ...values, drain: { delaySeconds: 0, timeoutSeconds: 1 } } })).start();
    assert.equal((await request(`${old.url}/hooks/in`, { body: { kept: true } })).status, 200);
    await old.stop();

    await space.deploy(values, { chart: RELEASED });
    await space.pods(1);
    const movedFrom = await refusal(space, { ...values, bus: NATS }, /would stay behind[^]*replicaCount=0[^]*hookspan migrate/);
    await refusal(space, { ...values, bus: NATS, movedFrom }, /still runs/);
    await space.deploy({ ...values, ...NO_JOBS, replicaCount: 0 });
    await space.pods(0);
    await refusal(space, { ...values, bus: NATS });

    space.lendsClaims = (root) => fs.cpSync(`${old.root}/var/lib/hookspan`, `${root}/var/lib/hookspan`, { recursive: true });
    const migrate = JSON.stringify(migratePodOfTheDocs());
    assert.ok(migrate.includes(NATS.url));
    await space.kubectl(["create", "--filename", "-"], migrate.replace(NATS.url, nats.url));
    const { code, output } = await until(() => space.ran[0]);
    assert.equal(code, 0, output);

    await space.deploy({ ...values, ...NO_JOBS, bus: NATS, movedFrom, replicaCount: 2 });
    const [pod] = await space.pods(2);
    await sink.start();
    const namespace = pod.spec.containers[0].args.find((word) => word.startsWith("--namespace=")).split("=")[1];
    await startBridge(t, { config: RELAY, env: { SINK: sink.url, HOOKSPAN_BUS: nats.url, HOOKSPAN_NAMESPACE: namespace } });
    assert.deepEqual((await sink.received(1))[0].json, { kept: true });
    await refusal(space, { ...values, movedFrom });
  });

  const urlFrom = (key) => ({ urlFrom: { secret: "urls", key } });
  const CHANGES = {
    "the embedded bus": {
      from: {},
      refused: [{ bus: AMQP }, { state: POSTGRES }, { persistence: { existingClaim: "other" } }, { fullnameOverride: "other" }],
      kept: [{ bus: { namespace: "other" }, persistence: { existingClaim: "hookspan" } }],
    },
    NATS: {
      from: { bus: { type: "nats", url: "nats://a:4222,nats://b:4222" } },
      refused: [
        {},
        { bus: AMQP, state: { type: "nats", url: "nats://a" } },
        { bus: { type: "nats", url: "nats://a" }, state: POSTGRES },
        { bus: { type: "nats", url: "nats://a", namespace: "other" } },
        { bus: { type: "nats", url: "nats://a", domain: "hub" } },
        { bus: { type: "nats", url: "nats://a.elsewhere.svc" } },
      ],
      kept: [{ bus: { type: "nats", url: "tls://me:$(PASSWORD)@b:4443,tls://c:4443" } }, { bus: { type: "nats", ...urlFrom("nats") } }],
    },
    "RabbitMQ and PostgreSQL, by URLs in a Secret": {
      from: { bus: { type: "amqp", ...urlFrom("amqp") }, state: { type: "postgres", ...urlFrom("postgres") } },
      refused: [
        { bus: { type: "nats", ...urlFrom("nats") }, state: POSTGRES },
        { bus: { type: "amqp", url: "amqp://rabbitmq/other" }, state: POSTGRES },
        { bus: AMQP, state: { type: "postgres", url: "postgres://db/other" } },
        { bus: AMQP },
      ],
      kept: [{ bus: AMQP, state: POSTGRES }],
    },
  };
  for (const [name, { from, refused, kept }] of Object.entries(CHANGES)) {
    for (const [which, chart, more] of [["the released chart", RELEASED, {}], ["this chart", undefined, NO_JOBS]]) {
      onHelm4(`${which} on ${name}: a change of where the data is must be confirmed, and no other change`, async (space) => {
        await space.create("Secret", { urls: { nats: `nats://a.${space.name}.svc.cluster.local\n`, amqp: "amqps://me:pass,word@rabbitmq:5671/%2f", postgres: "postgresql://me:password@db:5432/hookspan?sslmode=require" } });
        await space.deploy({ ...from, ...more, replicaCount: 0 }, { chart });
        let movedFrom;
        for (const values of refused) movedFrom = await refusal(space, values);
        for (const values of [...kept, { ...refused.at(-1), movedFrom }]) await allowed(space, values);
      });
    }
  }

  onHelm4("a volume that an uninstall kept is not passed over by the next install", async (space) => {
    await space.deploy({}, { chart: RELEASED });
    space.succeeded(await space.helm("uninstall", "hookspan"));
    await allowed(space, { bus: NATS, movedFrom: await refusal(space, { bus: NATS }) });
    await space.deploy(NO_JOBS);
    space.succeeded(await space.helm("uninstall", "hookspan"));
    await refusal(space, { bus: AMQP });
    await space.remove("PersistentVolumeClaim", "hookspan");
    await until(async () => !(await space.get("PersistentVolumeClaim")));
    await allowed(space, { bus: AMQP });
  });

  onEachHelm("a rollback to another bus is refused, unless its hooks are left out", async (space) => {
    await space.deploy({ bus: NATS, check: { pipelines: false } });
    await space.deploy({ ...NO_JOBS, movedFrom: await refusal(space, {}) });
    assert.equal((await space.helm("rollback", "hookspan", "1")).code, 1);
    assert.match(space.ran.at(-1).output, /would stay behind[^]*--no-hooks/);
    assert.equal(await space.get("Deployment"), undefined);
    space.succeeded(await space.helm("rollback", "hookspan", "1", "--no-hooks"));
    assert.ok(await space.get("Deployment"));
  });

  onHelm4("rendered away from the cluster, as by Argo CD, the hooks refuse another bus and a broken pipeline", async (space) => {
    /** Runs the hooks that come before a sync, and gives what those that failed wrote. */
    async function beforeSync(values) {
      const { hooks } = await render({ image: IMAGE, serviceAccount: { create: true }, secrets: { env: ["later"] }, ...values }, ["--namespace", space.name]);
      const items = hooks.filter(({ metadata }) => metadata.annotations["helm.sh/hook"].includes("pre-upgrade"));
      const list = JSON.stringify({ apiVersion: "v1", kind: "List", items });
      await space.kubectl(["create", "--filename", "-"], list);
      await until(() => space.ran.length === 2);
      await space.kubectl(["delete", "--filename", "-"], list);
      return space.ran.splice(0).filter(({ code }) => code !== 0).map(({ output }) => output).join("");
    }
    assert.equal(await beforeSync({ pipelines: { main: RELAY } }), "");
    await space.deploy(NO_JOBS);
    assert.match(await beforeSync({ pipelines: { main: "sources: 1" } }), /main.yaml/);
    const [, movedFrom] = (await beforeSync({ bus: NATS })).match(/would stay behind[^]*movedFrom=(\S+)/);
    assert.equal(await beforeSync({ bus: NATS, movedFrom }), "");
  });
}
