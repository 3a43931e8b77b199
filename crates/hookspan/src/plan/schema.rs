//! The JSON Schema of a pipeline file, made from the same structs that read one.

use hookspan_config::{Kind, Span};
use hookspan_template::Template;
use schemars::generate::SchemaSettings;
use schemars::transform::{RecursiveTransform, Transform};
use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde_json::{Map, Value, json};

use super::sections::NAME_PATTERN;
use super::{cases, pipeline, steps};

/// The schema as the text of a file.
pub fn text() -> String {
    // Draft 7 is the one that editors know best.
    let mut generator = SchemaSettings::draft07().into_generator();
    let generator = &mut generator;
    let named = |description: &str, each: Schema| {
        json!({
            "description": description,
            "type": ["object", "null"],
            "propertyNames": {"pattern": NAME_PATTERN},
            "additionalProperties": each,
        })
    };
    let connection = one_of_kinds(hookspan_connections::KINDS, "connection", &Map::new(), generator);
    let source = one_of_kinds(hookspan_sources::KINDS, "source", &Map::new(), generator);
    let mut schema = json_schema!({
        "$schema": "http://json-schema.org/draft-07/schema#",
        "title": "hookspan pipeline file",
        "type": "object",
        "properties": {
            "connections": named("The services that steps and sources call, by name.", connection),
            "sources": named("Where events come from, by name.", source),
            "pipelines": named("What to do with events, by name.", generator.subschema_for::<pipeline::Settings>()),
            "constants": named("Plain data, which templates and conditions read as `constants.NAME`.", true.into()),
            "templates": named("Partials, which a template includes with `{{> NAME}}`.", generator.subschema_for::<Template>()),
            "tests": {
                "description": "Cases for `hookspan test`.",
                "type": ["array", "null"],
                "items": generator.subschema_for::<cases::Settings>(),
            },
        },
        "patternProperties": {"^x-": {"description": "Ignored, and so a place for YAML anchors."}},
        "additionalProperties": false,
        "definitions": generator.take_definitions(true),
    });
    RecursiveTransform(for_editors).transform(&mut schema);
    format!("{:#}\n", schema.as_value())
}

pub(super) fn steps(generator: &mut SchemaGenerator) -> Schema {
    let common = steps::Common::json_schema(generator);
    let common = common.get("properties").and_then(Value::as_object).cloned().unwrap_or_default();
    json_schema!({"type": "array", "minItems": 1, "items": one_of_kinds(hookspan_sinks::KINDS, "step", &common, generator)})
}

pub(super) fn debounce(generator: &mut SchemaGenerator) -> Schema {
    json_schema!({"anyOf": [generator.subschema_for::<Span>(), generator.subschema_for::<pipeline::Debounce>()]})
}

/// Picks by `type` with if and then, since under `oneOf` an editor reports the mistakes of every kind
/// at once. Each kind is defined as `NOUN.TYPE`.
fn one_of_kinds<C, O>(
    kinds: &[Kind<C, O>],
    noun: &str,
    common: &Map<String, Value>,
    generator: &mut SchemaGenerator,
) -> Schema {
    let mut branches = Vec::new();
    for kind in kinds {
        let schema = (kind.schema)(generator);
        let name = schema.get("$ref").and_then(Value::as_str).and_then(|path| path.rsplit('/').next());
        let defined = name.and_then(|name| generator.definitions_mut().shift_remove(name));
        let mut own = defined.unwrap_or_else(|| schema.to_value());
        own["properties"]["type"] = json!({"const": kind.name});
        for key in common.keys() {
            own["properties"][key] = true.into();
        }
        let name = format!("{noun}.{}", kind.name);
        branches.push(json!({
            "if": {"required": ["type"], "properties": {"type": {"const": kind.name}}},
            "then": {"$ref": format!("#/definitions/{name}")},
        }));
        generator.definitions_mut().insert(name, own);
    }
    let mut properties = common.clone();
    let names: Vec<_> = kinds.iter().map(|kind| kind.name).collect();
    properties.insert("type".into(), json!({"description": format!("The kind of {noun}."), "enum": names}));
    json_schema!({"type": "object", "required": ["type"], "properties": properties, "allOf": branches})
}

fn for_editors(schema: &mut Schema) {
    // Doc comments are wrapped for the source file, and formats such as `uint16` are Rust's.
    if let Some(Value::String(text)) = schema.get_mut("description") {
        *text = text.split("\n\n").map(|paragraph| paragraph.replace('\n', " ")).collect::<Vec<_>>().join("\n\n");
    }
    schema.remove("format");
    // A number or a boolean may be written as a variable.
    let mut types = match schema.get("type") {
        Some(Value::Array(types)) => types.clone(),
        one => one.cloned().into_iter().collect(),
    };
    let has = |name: &str| types.iter().any(|one| one == name);
    if (has("integer") || has("boolean")) && !has("string") {
        types.push("string".into());
        schema.insert("type".into(), types.into());
        schema.insert("pattern".into(), r"\$\{".into());
    }
}
