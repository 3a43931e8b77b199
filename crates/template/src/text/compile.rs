//! From Handlebars' parsed form to [`Part`]s. Whatever can be known at load is refused here.

use handlebars::template::{BlockParam, DecoratorTemplate, HelperTemplate, Parameter, TemplateElement};
use serde_json::{Number, Value};

use super::helpers::{self, Helper};
use super::{Block, Compiled, Part, Path, Start, Term, dialect, growth, syntax};
use crate::definitions::Taken;
use crate::error::{closest, offset_of};
use crate::literal::{self, expand};
use crate::stack::{self, DEEPEST};
use crate::{Definitions, SyntaxError};

const BLOCKS: [(&str, Block); 4] =
    [("if", Block::If), ("unless", Block::Unless), ("each", Block::Each), ("with", Block::With)];

/// Partials that each include the next twice would otherwise double the work with every line of the file.
const MOST_INCLUDED: usize = 1000;

pub(super) fn compile(source: &str) -> Result<Compiled, SyntaxError> {
    let definitions = Definitions::in_force();
    let mut compiler = Compiler { definitions: definitions.as_ref(), ..Compiler::default() };
    let parts =
        if source.contains("{{") { compiler.source(source, 0)? } else { vec![Part::Text(expand(source).into())] };
    let Compiler { references, taken, .. } = compiler;
    Ok(Compiled {
        source: expand(source).into(),
        is_steep: growth::is_steep(&parts, 0, None),
        parts,
        references,
        taken,
    })
}

pub(crate) fn check_partial(name: &str, definitions: &Definitions) -> Result<(), SyntaxError> {
    // It may be meant for the inside of a loop, where `@index` and `../` have a meaning.
    let levels = (0..DEEPEST).map(|_| Level { is_loop: true, names: Vec::new() }).collect();
    let mut compiler =
        Compiler { definitions: Some(definitions), levels, including: vec![name.into()], ..Compiler::default() };
    compiler.source(definitions.partial(name)?, 0).map(drop)
}

#[derive(Default)]
struct Compiler<'a> {
    definitions: Option<&'a Definitions>,
    /// That of the template or partial at hand, as it was parsed.
    source: String,
    /// The enclosing `#each` and `#with` blocks, outermost first.
    levels: Vec<Level>,
    /// The enclosing partials, outermost first.
    including: Vec<String>,
    included: usize,
    references: Vec<Vec<String>>,
    taken: Taken,
}

struct Level {
    is_loop: bool,
    /// From `as |value key|`.
    names: Vec<String>,
}

impl Compiler<'_> {
    fn source(&mut self, written: &str, depth: usize) -> Result<Vec<Part>, SyntaxError> {
        let outer = std::mem::replace(&mut self.source, dialect::respell(written));
        let openers = written.matches(['(', '[', '{', '^']).count() - written.matches("{{").count();
        let parts = stack::with_room(openers + depth, || {
            let parsed = handlebars::Template::compile(&self.source);
            self.parts(&parsed.map_err(|error| syntax::explain(&self.source, &error))?, depth)
        });
        let parsed = std::mem::replace(&mut self.source, outer);
        // An offset into other text than the caller's would mislead.
        let alike = parsed.bytes().zip(written.bytes()).take_while(|(one, other)| one == other).count();
        parts.map_err(|error| SyntaxError {
            offset: error.offset.map(|offset| offset.min(written.floor_char_boundary(alike))),
            ..error
        })
    }

    /// The parts of a partial, compiled for the place where it is included.
    fn partial(&mut self, tag: &DecoratorTemplate, depth: usize) -> Result<Vec<Part>, SyntaxError> {
        let name = tag.name.as_name().filter(|_| tag.params.is_empty() && tag.hash.is_empty());
        let name = name.ok_or_else(|| {
            SyntaxError::new("a partial is included by its name alone")
                .help("to give it a value, write {{#with data.issue}}{{> card}}{{/with}}")
        })?;
        if let Some(first) = self.including.iter().position(|other| other == name) {
            let circle = self.including[first..].join(" > ");
            return Err(SyntaxError::new(format_args!("the template \"{name}\" includes itself: {circle} > {name}")));
        }
        self.included += 1;
        if self.included > MOST_INCLUDED {
            return Err(SyntaxError::new(format_args!("this includes partials more than {MOST_INCLUDED} times")));
        }
        if depth > DEEPEST {
            return Err(stack::too_deep());
        }
        let definitions = self.definitions.cloned().unwrap_or_default();
        let source = definitions.partial(name)?;
        self.taken.note(source);
        self.including.push(name.into());
        let parts = self.source(source, depth);
        self.including.pop();
        parts.map_err(|error| SyntaxError { offset: None, ..error })
    }

    fn parts(&mut self, template: &handlebars::Template, depth: usize) -> Result<Vec<Part>, SyntaxError> {
        let mut parts = Vec::new();
        for (index, element) in template.elements.iter().enumerate() {
            let offset = |source: &str| template.mapping.get(index).map(|at| offset_of(source, at.0, at.1));
            let compiled = match element {
                TemplateElement::PartialExpression(tag) => self.partial(tag, depth + 1),
                _ => self.part(element, depth).map(|part| vec![part]),
            };
            for part in compiled.map_err(|error| error.at(offset(&self.source)))? {
                match (part, parts.last_mut()) {
                    (Part::Text(text), _) if text.is_empty() => {}
                    (Part::Text(text), Some(Part::Text(before))) => before.push_str(&text),
                    (part, _) => parts.push(part),
                }
            }
        }
        Ok(parts)
    }

    fn part(&mut self, element: &TemplateElement, depth: usize) -> Result<Part, SyntaxError> {
        match element {
            TemplateElement::RawString(text) => Ok(Part::Text(expand(text).into())),
            TemplateElement::Comment(_) => Ok(Part::Text(String::new())),
            TemplateElement::Expression(tag) => Ok(Part::Value { term: self.tag(tag, depth)?, triple: false }),
            TemplateElement::HtmlExpression(tag) => Ok(Part::Value { term: self.tag(tag, depth)?, triple: true }),
            TemplateElement::HelperBlock(block) => self.block(block, depth + 1),
            _ => Err(SyntaxError::new("templates have no partial blocks or decorators")
                .help("define the text under `templates:`, and include it with {{> name}}")),
        }
    }

    fn block(&mut self, block: &HelperTemplate, depth: usize) -> Result<Part, SyntaxError> {
        if depth > DEEPEST {
            return Err(stack::too_deep());
        }
        let name = block.name.as_name().unwrap_or_default();
        let body = |this: &mut Self| block.template.as_ref().map_or(Ok(Vec::new()), |body| this.parts(body, depth));
        if name == "raw"
            && let [Part::Text(text)] = &body(self)?[..]
        {
            return Ok(Part::Text(text.clone()));
        }
        let Some(&(_, kind)) = BLOCKS.iter().find(|(known, _)| *known == name) else {
            let error = SyntaxError::new(format_args!("there is no block #{name}"));
            return Err(match closest(name, BLOCKS.map(|(known, _)| known)) {
                Some(known) => error.help(format_args!("did you mean \"#{known}\"?")),
                None if helpers::find(name).is_some() => error.help(format_args!("write {{{{#if ({name} …)}}}}")),
                None => error.help("the blocks are #if, #unless, #each and #with"),
            });
        };
        let Ok([term]) = <[Term; 1]>::try_from(self.arguments(block, depth)?) else {
            return Err(SyntaxError::new(format_args!("#{name} takes 1 argument, not {}", block.params.len()))
                .help("to compare, write {{#if (eq data.state \"open\")}}"));
        };
        let names = match &block.block_param {
            Some(BlockParam::Single(value)) => vec![value],
            Some(BlockParam::Pair((value, key))) => vec![value, key],
            _ => Vec::new(),
        };
        let names: Vec<String> = names.into_iter().filter_map(Parameter::as_name).map(String::from).collect();
        let most_names = match kind {
            Block::Each => 2,
            Block::With => 1,
            Block::If | Block::Unless => 0,
        };
        if names.len() > most_names {
            return Err(SyntaxError::new(format_args!("#{name} has no value for |{}|", names[most_names])));
        }

        let outer = self.levels.len();
        if most_names > 0 {
            self.levels.push(Level { is_loop: kind == Block::Each, names });
        }
        let body = body(self)?;
        self.levels.truncate(outer);
        let otherwise = block.inverse.as_ref().map(|inverse| self.parts(inverse, depth)).transpose()?;
        Ok(Part::Block { kind, term, body, otherwise })
    }

    /// What is between `{{` and `}}`, or between parentheses.
    fn tag(&mut self, tag: &HelperTemplate, depth: usize) -> Result<Term, SyntaxError> {
        let name = tag.name.as_name().unwrap_or_default();
        let helper = helpers::find(name);
        // Inside a block, a bare `date` is the item's field of that name.
        if tag.params.is_empty() && tag.hash.is_empty() && (helper.is_none() || !self.levels.is_empty()) {
            return self.term(&tag.name, depth);
        }
        let helper: &Helper = helper.ok_or_else(|| unknown_helper(name))?;
        let arguments = self.arguments(tag, depth)?;
        helper.check(&arguments)?;
        Ok(Term::Call(helper, arguments))
    }

    fn arguments(&mut self, tag: &HelperTemplate, depth: usize) -> Result<Vec<Term>, SyntaxError> {
        if let Some(name) = tag.hash.keys().min() {
            return Err(SyntaxError::new(format_args!("there is no named argument {name}="))
                .help("helpers take their arguments in order, without names"));
        }
        // Handlebars reads `items[0]` as two arguments: `items`, and a list that holds 0.
        for pair in tag.params.windows(2) {
            if let [path @ Parameter::Path(_), Parameter::Literal(Value::Array(_))] = pair
                && self.source.contains(&format!("{}[", path.as_name().unwrap_or_default()))
            {
                return Err(SyntaxError::new("an index needs a dot before it").help(syntax::INDEX_HELP));
            }
        }
        tag.params.iter().map(|parameter| self.term(parameter, depth)).collect()
    }

    fn term(&mut self, parameter: &Parameter, depth: usize) -> Result<Term, SyntaxError> {
        match parameter {
            Parameter::Literal(value) => expand_value(value, depth).map(Term::Literal),
            Parameter::Subexpression(inner) => match inner.as_element() {
                TemplateElement::Expression(tag) if depth < DEEPEST => self.tag(tag, depth + 1),
                _ => Err(stack::too_deep()),
            },
            _ => {
                let written = parameter.as_name().unwrap_or_default();
                match literal::split(written) {
                    // An unquoted `${...}`, as in `{{truncate data.title ${WIDTH}}}`.
                    Some((text, "")) => Ok(Term::Literal(text.parse::<Number>().map_or(text.into(), Value::Number))),
                    _ => self.path(written).map(Term::Path),
                }
            }
        }
    }

    fn path(&mut self, written: &str) -> Result<Path, SyntaxError> {
        let mut rest = ["this.", "this/", "./"].iter().find_map(|own| written.strip_prefix(own)).unwrap_or(written);
        let mut level = self.levels.len();
        if let Some(after) =
            rest.strip_prefix("@root").filter(|after| after.is_empty() || after.starts_with(['.', '/']))
        {
            (rest, level) = (after.get(1..).unwrap_or_default(), 0);
        }
        let variable = rest.starts_with('@');
        rest = rest.trim_start_matches('@');
        while let Some(after) = rest.strip_prefix("../") {
            let above = || SyntaxError::new(format_args!("{written} climbs out of more blocks than there are"));
            level = level.checked_sub(1).ok_or_else(|| above().help("only #each and #with count, not #if"))?;
            rest = after;
        }
        let mut keys = if rest == "this" { Vec::new() } else { keys(rest) };
        let mut start = Start::This;

        if variable {
            start = match rest {
                "index" => Start::Index,
                "key" => Start::Key,
                "first" => Start::First,
                "last" => Start::Last,
                _ => {
                    return Err(SyntaxError::new(format_args!("there is no variable {written}"))
                        .help("the variables are @root, @index, @key, @first and @last"));
                }
            };
            let nearest_loop = self.levels[..level].iter().rposition(|level| level.is_loop);
            level = 1 + nearest_loop.ok_or_else(|| SyntaxError::new(format_args!("{written} is outside #each")))?;
            keys.clear();
        } else if rest == written
            && let Some((at, place)) = keys.first().and_then(|first| self.block_parameter(first))
        {
            (level, start) = (at, place);
            keys.remove(0);
        }
        let is_from_scope = level == 0 && !keys.is_empty() && !self.taken.constant(&keys, self.definitions)?;
        if is_from_scope && !self.references.contains(&keys) {
            self.references.push(keys.clone());
        }
        Ok(Path { written: expand(written).into(), level, start, keys })
    }

    fn block_parameter(&self, name: &str) -> Option<(usize, Start)> {
        self.levels.iter().enumerate().rev().find_map(|(index, level)| {
            let place = level.names.iter().position(|known| known == name)?;
            Some((index + 1, if place == 0 { Start::This } else { Start::Key }))
        })
    }
}

/// Splits `a.b/[c.d]`, which the parser has found to be well formed.
fn keys(mut rest: &str) -> Vec<String> {
    let mut keys = Vec::new();
    while !rest.is_empty() {
        let (key, after) = match rest.strip_prefix('[') {
            Some(inner) => inner.split_once(']').map(|(key, after)| (key, after.get(1..).unwrap_or_default())),
            None => rest.split_once(['.', '/']),
        }
        .unwrap_or((rest, ""));
        keys.push(expand(key).into());
        rest = after;
    }
    keys
}

fn expand_value(value: &Value, depth: usize) -> Result<Value, SyntaxError> {
    match value {
        _ if depth > DEEPEST => Err(stack::too_deep()),
        Value::String(text) => Ok(expand(text).into()),
        Value::Array(items) => items.iter().map(|item| expand_value(item, depth + 1)).collect(),
        Value::Object(fields) => {
            fields.iter().map(|(key, field)| Ok((expand(key), expand_value(field, depth + 1)?))).collect()
        }
        other => Ok(other.clone()),
    }
}

fn unknown_helper(name: &str) -> SyntaxError {
    let error = SyntaxError::new(format_args!("there is no helper \"{name}\""));
    let names = || helpers::ALL.iter().map(|helper| helper.name);
    if BLOCKS.iter().any(|(block, _)| *block == name) {
        error.help(format_args!("write {{{{#{name} …}}}} … {{{{/{name}}}}}"))
    } else if let Some(known) =
        closest(name, names()).or_else(|| names().find(|known| known.len() > 3 && name.contains(known)))
    {
        error.help(format_args!("did you mean \"{known}\"?"))
    } else {
        error.help(format_args!("the helpers are {}", names().collect::<Vec<_>>().join(", ")))
    }
}
