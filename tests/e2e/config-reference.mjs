// Writes docs/reference.md from the JSON Schema, and so from the doc comments of the config structs.

const UNITS = {
  Duration: "duration",
  Rate: "rate",
  Size: "size",
  Template: "template",
  Tree: "tree",
  Expression: "CEL",
};
const WORDS = { string: "text", integer: "whole number", number: "number", boolean: "true or false" };

const INTRODUCTION = `# Configuration reference

Every setting of a pipeline file. [Pipeline files](pipelines.md) explains how they fit together. This page and
[the schema](hookspan.schema.json) are generated from the types that read the files: after changing one, run
\`UPDATE=1 tests/run e2e config\`.

| Value | Meaning |
|---|---|
| text | Taken as typed, after \`\${...}\` is expanded |
| template | Text with [Handlebars expressions](templates.md) |
| tree | Any YAML, whose strings are templates |
| CEL | A [condition or a list](templates.md) |
| duration | \`500ms\`, \`30s\`, \`5m\`, \`1h30m\`, \`7d\` |
| rate | \`10/s\`, \`100/m\`, \`1/5s\` |
| size | \`512KiB\`, \`5MiB\`, \`1GB\` |`;

const heading = (name) => name.replace(/(?<=[a-z])[A-Z]/g, (letter) => ` ${letter.toLowerCase()}`);
const oneLine = (text = "") => text.replaceAll("\n\n", " ").replaceAll("|", "\\|");

/** A setting's own description, else that of the map it holds. */
export function description(setting, definitions) {
  const name = (setting.allOf?.[0] ?? setting.anyOf?.[0] ?? setting).$ref?.split("/").pop();
  return setting.description ?? (definitions[name]?.properties && definitions[name].description);
}

export function reference({ definitions }) {
  const out = [INTRODUCTION];
  const written = new Set();
  const linked = [];

  function link(name) {
    if (!written.has(name)) linked.push(name);
    written.add(name);
    return `[${heading(name)}](#${heading(name).toLowerCase().replaceAll(" ", "-")})`;
  }

  /** What a value may be, in words. */
  function shape(schema) {
    if (schema.$ref) {
      const name = schema.$ref.split("/").pop();
      const target = definitions[name];
      return UNITS[name] ?? (target.properties || target.oneOf?.[0].description ? link(name) : shape(target));
    }
    const choices = (schema.anyOf ?? schema.oneOf ?? schema.allOf)?.filter((choice) => choice.type !== "null");
    if (schema.properties?.type?.enum) return "[steps](#steps)";
    if (choices) {
      const [one, other] = choices.map(shape);
      return other === `list of ${one}` ? `${one}, or a list` : choices.map(shape).join(" or ");
    }
    if (schema.const) return `\`${schema.const}\``;
    if (schema.enum) return schema.enum.map((word) => `\`${word}\``).join(", ");
    const [type] = [schema.type].flat();
    if (type === "array") return `list of ${shape(schema.items)}`;
    if (type === "object") return `map of ${shape(schema.additionalProperties ?? true)}`;
    return WORDS[type] ?? "any YAML";
  }

  function section(title, schema) {
    out.push(title);
    if (schema.description) out.push(schema.description);
    if (schema.oneOf) {
      const rows = schema.oneOf.map((choice) => `| \`${choice.const}\` | ${oneLine(choice.description)} |`);
      out.push(["| Value | Meaning |", "|---|---|", ...rows].join("\n"));
      return;
    }
    const settings = Object.entries(schema.properties).filter(([, setting]) => setting !== true && !setting.const);
    const rows = settings.map(([key, setting]) => {
      const required = schema.required?.includes(key) ? " (required)" : "";
      const hasDefault = ["string", "number", "boolean"].includes(typeof setting.default);
      const meaning = oneLine(description(setting, definitions)) + (hasDefault ? ` The default is \`${setting.default}\`.` : "");
      return `| \`${key}\`${required} | ${shape(setting)} | ${meaning} |`;
    });
    out.push(["| Setting | Value | Meaning |", "|---|---|---|", ...rows].join("\n"));
  }

  /** The maps and choices that the sections so far have mentioned. */
  function parts() {
    for (let name; (name = linked.shift()); ) section(`### ${heading(name)}`, definitions[name]);
  }

  function kinds(noun) {
    for (const [name, schema] of Object.entries(definitions)) {
      if (name.startsWith(`${noun}.`)) section(`### \`${name.slice(noun.length + 1)}\` ${noun}`, schema);
    }
    parts();
  }

  out.push("## Connections", "Under `connections:`, by name. Each has a `type`.");
  kinds("connection");
  out.push("## Sources", "Under `sources:`, by name. Each has a `type`.");
  kinds("source");
  section("## Pipelines\n\nUnder `pipelines:`, by name.", definitions.Pipeline);
  parts();
  const { properties, required } = definitions.Pipeline.properties.steps.items;
  section("## Steps\n\nEvery step has these settings, and those of its type.", { properties, required });
  kinds("step");
  out.push("## Constants and templates", "Under `constants:` and `templates:`, by name: any YAML, and templates. See [Values](values.md).");
  section("## Tests\n\nA list under `tests:`. See [Testing pipelines](testing-pipelines.md).", definitions.Test);
  parts();
  return `${out.join("\n\n")}\n`;
}
