//! Rust identifiers for YANG's.

use std::collections::HashSet;

use heck::{ToSnakeCase, ToUpperCamelCase};
use overpane_schema::NodeId;

use crate::Scope;

const KEYWORDS: &str = "abstract as async await become box break const continue do dyn else enum extern false \
    final fn for gen if impl in let loop macro match mod move mut override priv pub ref return static struct trait \
    true try type typeof unsafe unsized use virtual where while yield";

/// Names that the generated code needs to keep their usual meaning.
const TAKEN: &str = "Box Call Change Default Deserialize Err None Ok Option Other Result Root Self Serialize Some String Vec";

/// Hands out identifiers, each once.
pub(crate) struct Namespace(HashSet<String>);

impl Namespace {
    pub(crate) fn for_types() -> Self {
        Self(TAKEN.split(' ').map(str::to_owned).collect())
    }

    pub(crate) fn for_members() -> Self {
        Self(["Self", "self", "super", "crate"].map(str::to_owned).into())
    }

    /// The first of `candidates` that is free, or else the last with a number.
    fn claim(&mut self, candidates: impl IntoIterator<Item = String>) -> String {
        let mut last = String::new();
        for candidate in candidates {
            if self.0.insert(candidate.clone()) {
                return candidate;
            }
            last = candidate;
        }
        (2..)
            .map(|number| format!("{last}{number}"))
            .find(|name| self.0.insert(name.clone()))
            .unwrap_or(last)
    }

    pub(crate) fn field(&mut self, name: &str) -> String {
        let name = self.claim([identifier(name.to_snake_case(), "n")]);
        if KEYWORDS.split(' ').any(|keyword| keyword == name) { format!("r#{name}") } else { name }
    }

    pub(crate) fn variant(&mut self, name: &str) -> String {
        self.claim([camel(name)])
    }

    /// `name`, with as many of the names around `id` before it as make it unique.
    pub(crate) fn within(&mut self, scope: Scope, id: NodeId, name: &str) -> String {
        let mut longer = camel(name);
        let outward = scope.outward(scope.node(id).data_parent).map(move |id| {
            longer.insert_str(0, &camel(&scope.node(id).name));
            longer.clone()
        });
        self.claim([camel(name)].into_iter().chain(outward))
    }
}

fn camel(name: &str) -> String {
    identifier(name.to_upper_camel_case(), "N")
}

fn identifier(mut name: String, prefix: &str) -> String {
    name.retain(|c| c.is_ascii_alphanumeric() || c == '_');
    if !name.starts_with(|c: char| c.is_ascii_alphabetic()) {
        name.insert_str(0, prefix);
    }
    name
}
