//! Query parameters (RFC 8040, 4.8).

use hyper::Method;
use overpane_agent::Options;
use overpane_data::Error;
use overpane_data::url::decode;

use crate::problem::Problem;
use crate::target::Resource;

const READS: &[Method] = &[Method::GET, Method::HEAD];
const WRITES: &[Method] = &[Method::POST, Method::PUT, Method::PATCH, Method::DELETE];
const CREATES: &[Method] = &[Method::POST, Method::PUT];

/// Each parameter, the methods that take it and the values that it takes. None listed is any.
const PARAMETERS: [(&str, &[Method], &[&str]); 18] = [
    ("context", &[], &["ephemeral"]),
    ("datastore", &[], &["ephemeral"]),
    ("content", READS, &["all", "config", "nonconfig"]),
    ("depth", READS, &[]),
    ("fields", READS, &[]),
    ("with-defaults", READS, &["explicit", "report-all", "report-all-tagged", "trim"]),
    ("with-origin", READS, &[""]),
    ("with-owner", READS, &[]),
    ("link-ephemeral", READS, &["running", "candidate"]),
    ("secondary-identity", &[], &[]),
    ("ephemeral-validation", &[], &[]),
    ("error-option", WRITES, &[]),
    ("apply", WRITES, &[]),
    ("filter", READS, &[]),
    ("start-time", READS, &[]),
    ("stop-time", READS, &[]),
    ("insert", CREATES, &["first", "last", "before", "after"]),
    ("point", CREATES, &[]),
];

pub(crate) struct Query(Vec<(&'static str, String)>);

fn invalid(message: String) -> Problem {
    Problem::protocol(Error::invalid(message))
}

impl Query {
    pub(crate) fn parse(text: &str) -> Result<Self, Problem> {
        let mut query = Self(Vec::new());
        for pair in text.split('&').filter(|pair| !pair.is_empty()) {
            let (name, value) = pair.split_once('=').unwrap_or((pair, ""));
            let (name, value) = (decode(name)?, decode(value)?);
            let Some(&(name, _, values)) = PARAMETERS.iter().find(|(known, ..)| *known == name)
            else {
                let known = PARAMETERS.map(|(name, ..)| name).join(", ");
                return Err(invalid(format!("there is no query parameter {name:?}, only {known}")));
            };
            if !values.is_empty() && !values.contains(&&*value) {
                return Err(invalid(format!(
                    "the query parameter {name} takes {}, not {value:?}",
                    values.join(" or ")
                )));
            }
            if query.get(name).is_some() {
                return Err(invalid(format!("the query parameter {name} is given twice")));
            }
            query.0.push((name, value.into_owned()));
        }
        Ok(query)
    }

    pub(crate) fn get(&self, name: &str) -> Option<&str> {
        self.0.iter().find(|(given, _)| *given == name).map(|(_, value)| value.as_str())
    }

    pub(crate) fn options(&self) -> Result<Options, Problem> {
        let mut options = Options::default();
        let mut given = self.0.iter().filter(|(name, _)| Options::NAMES.contains(name));
        given.try_for_each(|(name, text)| options.set(name, text)).map_err(Problem::protocol)?;
        Ok(options)
    }

    pub(crate) fn depth(&self) -> Result<Option<u16>, Problem> {
        let number = |text: &str| text.parse().ok().filter(|&depth| depth > 0);
        let depth = self.get("depth").filter(|text| *text != "unbounded").map(|text| {
            number(text).ok_or_else(|| {
                invalid(format!(
                    "the query parameter depth takes 1 to 65535 or unbounded, not {text:?}"
                ))
            })
        });
        depth.transpose()
    }

    pub(crate) fn names(&self) -> impl Iterator<Item = &'static str> {
        self.0.iter().map(|(name, _)| *name)
    }

    pub(crate) fn is_ephemeral(&self) -> bool {
        self.get("context").or(self.get("datastore")).is_some()
    }

    /// Refuses a parameter that means nothing for this request.
    pub(crate) fn check(&self, method: &Method, resource: &Resource) -> Result<(), Problem> {
        for (name, methods, _) in PARAMETERS.iter().filter(|(name, ..)| self.get(name).is_some()) {
            let fits = match resource {
                _ if ["filter", "start-time", "stop-time"].contains(name) => {
                    matches!(resource, Resource::Stream(..))
                }
                Resource::Data(_) => methods.is_empty() || methods.contains(method),
                // The drafts put `context` on RPCs too, though each decides where it writes.
                Resource::Operation(_) => methods.is_empty(),
                _ if *name == "secondary-identity" => true,
                Resource::Api(_) => matches!(*name, "depth" | "fields"),
                _ => false,
            };
            if !fits {
                return Err(invalid(format!(
                    "the query parameter {name} does not go with {method} on this resource"
                )));
            }
        }
        Ok(())
    }
}
