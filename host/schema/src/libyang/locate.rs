//! Finds the file and line of a statement that libyang names only by its path.

use std::cmp::Reverse;

use crate::statements::scan;
use crate::{ModuleSet, Source};

/// Where the last step of a path such as `/a:top/{uses='g'}/x` was written. A node that came from
/// another module's grouping has no line in its own.
pub(super) fn locate<'s>(set: &'s ModuleSet, path: &str) -> Option<(&'s Source, Option<u32>)> {
    let (mut module, mut names, mut in_quotes) = (None, Vec::new(), false);
    let ends_step = |c| {
        in_quotes ^= c == '\'';
        c == '/' && !in_quotes
    };
    for step in path.split(ends_step).filter(|step| !step.is_empty()) {
        let mut pieces = step.split('\'');
        let head = pieces.next().unwrap_or_default();
        let (prefix, name) = head.split_once(':').map_or((None, head), |(p, name)| (Some(p), name));
        module = prefix.or(module);
        names.push(pieces.next().unwrap_or(name));
    }
    let main = set.find(module?, None)?;
    let needed = main.header.needs.iter().filter_map(|name| set.find(name, None));
    let best = std::iter::once(main)
        .chain(needed.filter(|source| source.header.submodule))
        .flat_map(|source| candidates(source, &names).into_iter().map(move |one| (source, one)))
        .min_by_key(|(_, (matched, _))| Reverse(*matched));
    Some(best.map_or((main, None), |(source, (_, line))| (source, Some(line))))
}

/// The lines of the statements called by the last of `names`, each with how many of the names
/// it and the statements around it match.
fn candidates(source: &Source, names: &[&str]) -> Vec<(usize, u32)> {
    let (mut open, mut found) = (Vec::new(), Vec::new());
    for statement in scan(&source.text).filter(|statement| statement.depth > 0) {
        open.truncate(statement.depth - 1);
        open.push(statement.argument);
        let pairs = open.iter().rev().zip(names.iter().rev());
        let matched = pairs.take_while(|(written, named)| written == named).count();
        if matched > 0 && !matches!(statement.keyword, "key" | "unique" | "prefix") {
            found.push((matched, statement.line));
        }
    }
    found
}
