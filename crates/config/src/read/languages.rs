//! Templates and conditions. They are compiled here first, where a syntax error can be given its
//! exact place and the names they read can be noted.

use hookspan_template::{Expression, SyntaxError, Template};
use serde::de::{Error as _, Visitor};
use serde_json::Value;

use super::Error;
use super::deserializer::Reader;
use crate::diagnostics::Usage;
use crate::node::Content;
use crate::{Node, Reference};

type Compiled = Result<(Vec<Vec<String>>, Usage), SyntaxError>;

fn compile_template(source: &str) -> Compiled {
    let template = Template::parse(source)?;
    Ok((
        template.references(),
        Usage { is_steep: template.is_steep(), definitions: template.definitions_fingerprint() },
    ))
}

fn compile_expression(source: &str) -> Compiled {
    let cel = Expression::parse(source)?;
    // The size of a reply is not known when the step begins.
    let walks_a_reply = cel.has_loop() && cel.references().iter().any(|path| path[0] == "reply");
    Ok((
        cel.references(),
        Usage { is_steep: cel.is_steep() || walks_a_reply, definitions: cel.definitions_fingerprint() },
    ))
}

impl Reader<'_> {
    pub fn template<'de, V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        self.text("text")?;
        let source = self.checked_template(self.node).filter(|_| !self.is_stand_in());
        Self::newtype(source.as_deref().unwrap_or(STAND_IN), visitor)
    }

    pub fn expression<'de, V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        self.text("a CEL expression")?;
        let source = self.checked(self.node, compile_expression);
        Self::newtype(source.as_deref().unwrap_or("data"), visitor)
    }

    pub fn tree<'de, V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        let json = self.node.json_with(&|node, scalar| match self.checked_template(node) {
            Some(_) if scalar.plain => scalar.typed(),
            Some(source) if !self.is_stand_in() => source.into(),
            _ => Value::from(STAND_IN),
        });
        visitor.visit_newtype_struct(json).map_err(Error::custom)
    }

    fn checked_template(self, node: &Node) -> Option<String> {
        let has_tag = |text: &str| text.split_once("{{").is_some_and(|(_, rest)| rest.contains("}}"));
        if let Content::Scalar(scalar) = &node.content
            && scalar.inserted.iter().any(|at| has_tag(&scalar.text[at.clone()]))
        {
            let mut d = self.findings.diagnostics.borrow_mut();
            d.warning(&node.position, "what ${...} inserts here holds {{…}}, which stays as it is written").help(
                "to use a file as a template, write `card: ${file:card.hbs}` under `templates:`, and \"{{> card}}\" here",
            );
        }
        self.checked(node, compile_template)
    }

    /// The node's source text, if it compiles.
    fn checked(self, node: &Node, compile: impl Fn(&str) -> Compiled) -> Option<String> {
        let Content::Scalar(scalar) = &node.content else { return None };
        let source = scalar.source();
        let mut d = self.findings.diagnostics.borrow_mut();
        match compile(&source) {
            Ok((paths, usage)) => {
                d.usage.add(usage);
                // Outside quotes, the placeholder of a variable looks like a name.
                let is_placeholder = |name: &String| {
                    node.position.is_placeholder() && scalar.inserted.iter().any(|at| scalar.text[at.clone()] == *name)
                };
                for path in paths.into_iter().filter(|path| !path.first().is_some_and(is_placeholder)) {
                    let offset = source.find(&path[..path.len().min(2)].join(".")).unwrap_or(0);
                    let position = node.position.within(&source, offset);
                    d.references.push(Reference { path, setting: self.setting.into(), position });
                }
                Some(source)
            }
            Err(fault) => {
                let error = d.error(&node.position.within(&source, fault.offset.unwrap_or(0)), fault.message);
                if let Some(help) = fault.help {
                    error.help(help);
                }
                None
            }
        }
    }
}

/// Stands in for a broken template. It is no constant, so no check of a constant's shape fails on it.
const STAND_IN: &str = "{{data}}";
