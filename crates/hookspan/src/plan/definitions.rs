//! The sections `constants:` and `templates:`.

use std::collections::BTreeMap;

use hookspan_config::Diagnostics;
use hookspan_core::Uid;
use hookspan_template::Definitions;
use serde_json::Map;

use super::sections::Sections;

/// A partial with a mistake is left empty, so that the places that include it add no messages.
pub fn read(sections: &Sections, d: &mut Diagnostics) -> Definitions {
    let constants: Map<_, _> =
        sections.constants.iter().map(|(name, node)| (name.value.clone(), node.to_json())).collect();
    let mut partials = BTreeMap::new();
    for (name, node) in &sections.templates {
        let source = node.partial_source();
        if source.is_none() {
            d.error(node.position(), format!("the template \"{}\" must be text", name.value))
                .help("put it in quotes if it starts with {{; lists and maps go under `constants:`");
        }
        partials.insert(name.value.clone(), source.unwrap_or_default());
    }
    let mut definitions = Definitions::new(constants.clone(), partials.clone());
    for (name, node) in &sections.templates {
        if let Err(fault) = definitions.check_partial(name) {
            let error = d.error(node.position(), fault.message);
            fault.help.map(|help| error.help(help));
            partials.insert(name.value.clone(), String::new());
            definitions = Definitions::new(constants.clone(), partials.clone());
        }
    }
    definitions
}

/// The fingerprint of a part's settings, together with the constants and partials that they were found to use.
pub fn fingerprint(of_settings: Uid, d: &Diagnostics) -> Uid {
    d.definitions_read().map_or(of_settings, |used| Uid::of(&[&of_settings.to_string(), &used.to_string()]))
}
