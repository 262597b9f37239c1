//! Paths in the form of a URL's (RFC 8040, 3.5.3).

use std::borrow::Cow;

use overpane_schema::{Kind, NodeId, Schema};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};

use crate::error::quoted;
use crate::{Error, Key, Model, Path, Step};

const RESERVED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');

impl Step {
    /// It as a segment of a URL (RFC 8040, 3.5.3).
    pub fn to_url(&self, schema: &Schema) -> String {
        let (node, mut url) = (&schema[self.id], String::new());
        if schema.changes_module(self.id) {
            url.extend([&schema[node.module].name, ":"]);
        }
        url.push_str(&node.name);
        for (at, value) in self.key.iter().flat_map(Key::values).enumerate() {
            url.push(if at == 0 { '=' } else { ',' });
            url.extend(utf8_percent_encode(&value.text(), RESERVED));
        }
        url
    }
}

impl Path {
    /// It as the part of a URL after the datastore.
    pub fn to_url(&self, schema: &Schema) -> String {
        format!("/{}", self.iter().map(|step| step.to_url(schema)).collect::<Vec<_>>().join("/"))
    }
}

/// Why a URL names nothing.
#[derive(Debug)]
pub enum Miss {
    /// The schema has no such node.
    Unknown(Error),
    /// It is not well formed, or a key does not fit its type.
    Malformed(Error),
}

impl From<Miss> for Error {
    fn from((Miss::Unknown(error) | Miss::Malformed(error)): Miss) -> Self {
        error
    }
}

/// Takes the percent-encoding off.
pub fn decode(text: &str) -> Result<Cow<'_, str>, Miss> {
    let is_escape = |rest: &str| rest.bytes().take(2).filter(u8::is_ascii_hexdigit).count() == 2;
    let decoded = percent_decode_str(text)
        .decode_utf8()
        .ok()
        .filter(|_| text.split('%').skip(1).all(is_escape));
    decoded.ok_or_else(|| {
        Miss::Malformed(Error::invalid(format!("{} is not percent-encoded UTF-8", quoted(text))))
    })
}

impl Model {
    /// The node that `url` leads to from `base`.
    pub fn offset(&self, base: &Path, url: &str) -> Result<Path, Miss> {
        self.follow(
            base.clone(),
            &url.split('/').filter(|segment| !segment.is_empty()).collect::<Vec<_>>(),
        )
    }

    /// The same, with segments that are split and not yet decoded, so that a key may hold an encoded
    /// `/` or `,`.
    pub fn follow(&self, mut path: Path, segments: &[&str]) -> Result<Path, Miss> {
        for segment in segments {
            let (parent, place) =
                (path.id(), |error: Error, path: &Path| error.at(path.display(self)));
            if self[parent].list.is_some() && path.last().is_some_and(|step| step.key.is_none()) {
                let error = Error::invalid(format!(
                    "the URL must say which entry, as {}=KEY",
                    self[parent].name
                ));
                return Err(Miss::Malformed(place(error, &path)));
            }
            let (name, keys) =
                segment.split_once('=').map_or((*segment, None), |(name, keys)| (name, Some(keys)));
            let name = decode(name)?;
            let id = self.segment(parent, &name).ok_or_else(|| {
                Miss::Unknown(place(Error::invalid(self.why_no_child(parent, &name)), &path))
            })?;
            let key = keys.map(|keys| {
                let texts = keys.split(',').map(decode).collect::<Result<Vec<_>, _>>()?;
                self.parse_key(id, &texts)
                    .map_err(|error| Miss::Malformed(place(error, &path.join(id))))
            });
            let key = key.transpose()?;
            path.push(Step { id, key });
        }
        Ok(path)
    }

    fn segment(&self, parent: NodeId, name: &str) -> Option<NodeId> {
        let (module, local) = match name.split_once(':') {
            Some((module, local)) => (self.module_named(module)?, local),
            None => (self[parent].module, name),
        };
        let operation =
            || self.message(parent, module, local).filter(|&id| self[id].kind == Kind::Operation);
        self.child(parent, module, local)
            .or_else(operation)
            .filter(|_| self[parent].kind != Kind::Operation)
    }

    fn why_no_child(&self, parent: NodeId, name: &str) -> String {
        match self[parent].marks.mount_point {
            true => {
                format!("{} is a mount point, and schema mount is not supported", self[parent].name)
            }
            false => {
                format!("there is no node {} here{}", quoted(name), self.suggestion(parent, name))
            }
        }
    }

    /// The end of a message that says which child may have been meant, if one is close.
    pub(crate) fn suggestion(&self, parent: NodeId, name: &str) -> String {
        let local = name.rsplit(':').next().filter(|local| local.len() < 100).unwrap_or_default();
        let operations =
            self[parent].children.iter().filter(|&&id| self[id].kind == Kind::Operation);
        let near = self[parent]
            .data_children
            .iter()
            .chain(operations)
            .map(|&id| (strsim::damerau_levenshtein(local, &self[id].name), id));
        let best = near.filter(|(distance, _)| *distance <= local.len().div_ceil(4)).min();
        let of_module = || {
            let module = self.module_named(name.trim_end_matches(':'));
            self[parent].data_children.iter().copied().find(|&id| Some(self[id].module) == module)
        };
        best.map(|(_, id)| id).or_else(of_module).map_or_else(String::new, |id| {
            format!("; did you mean {}?", Step::from(id).to_url(self))
        })
    }
}
