//! YAML text to [`Node`]s.
//!
//! The tree is built from the events of serde-saphyr's parser rather than through serde, which would
//! have to decide that `007` is a number before anyone knows whether the field wants text.

mod hints;
mod tree;

use std::sync::Arc;

use crate::position::File;
use crate::{Diagnostics, Node, Position};
use hints::Fault;

/// How many lines of one file are mended in order to see past them.
const MOST_MENDED: usize = 50;

/// The file's documents, without the empty ones. `None` if it could not be understood.
pub(crate) fn parse(file: Arc<File>, d: &mut Diagnostics) -> Option<Vec<Node>> {
    let mut text = file.text.clone();
    let mut mended_line = 0;
    for _ in 0..MOST_MENDED {
        let fault = match attempt(&file, &text) {
            Ok((documents, found)) => {
                d.extend(found);
                return Some(documents);
            }
            Err(fault) => fault,
        };
        if let Some(line) = text.lines().position(|line| indentation(line).contains('\t'))
            && fault.may_be_a_tab(&text)
        {
            let Some(spaced) = without_tabs(&file, &text) else {
                let at = Position::new(&file, fault.tab_line(&text).unwrap_or(line + 1), 1);
                d.error(&at, "this line is indented with a tab, and it is not clear how wide a tab is here")
                    .help("indent with spaces");
                return None;
            };
            text = spaced;
            continue;
        }
        // A mend that did not help would only be mended again. Its mistake has been reported.
        if fault.line <= mended_line {
            return None;
        }
        mended_line = fault.line;
        text = hints::report(&file, &text, &fault, d)?;
    }
    None
}

fn attempt(file: &Arc<File>, text: &str) -> Result<(Vec<Node>, Diagnostics), Fault> {
    let mut found = Diagnostics::new();
    tree::build(file, text, &mut found).map(|documents| (documents, found))
}

fn indentation(line: &str) -> &str {
    &line[..line.len() - line.trim_start_matches([' ', '\t']).len()]
}

/// YAML forbids tabs in indentation. They are let through when every usual tab width that parses
/// gives the same tree, since nothing is being guessed then.
fn without_tabs(file: &Arc<File>, text: &str) -> Option<String> {
    let mut readings = [2, 4, 8].into_iter().filter_map(|width| {
        let spaced: String = text
            .split_inclusive('\n')
            .map(|line| {
                let indent = indentation(line);
                let depth = indent.chars().fold(0, |at, c| if c == '\t' { (at / width + 1) * width } else { at + 1 });
                " ".repeat(depth) + &line[indent.len()..]
            })
            .collect();
        let (documents, _) = attempt(file, &spaced).ok()?;
        Some((documents.iter().map(Node::fingerprint).collect::<Vec<_>>(), spaced))
    });
    let (tree, spaced) = readings.next()?;
    readings.all(|(other, _)| other == tree).then_some(spaced)
}
