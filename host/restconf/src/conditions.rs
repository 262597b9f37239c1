//! Entity tags, timestamps and conditional requests (RFC 8040, 3.4.1 and 3.5; RFC 7232).
//!
//! A small resource's tag is a keyed hash of its configuration, so other writes leave it alone. A
//! large one takes its datastore's, since hashing it would cost a write more than it changes.

use std::hash::{BuildHasher, DefaultHasher, Hash, Hasher, RandomState};
use std::sync::LazyLock;
use std::time::{Duration, SystemTime};

use hyper::StatusCode;
use hyper::header::{self, HeaderMap, HeaderName};
use overpane_agent::{Datastore, Snapshot};
use overpane_data::{Body, Error, Node, Tag};

use crate::media::Encoding;
use crate::problem::Problem;
use crate::target::Target;

/// How many nodes a resource may have and still be hashed.
const SMALL: usize = 500;

static KEY: LazyLock<RandomState> = LazyLock::new(RandomState::new);

/// The version of a resource.
pub(crate) struct Version {
    tag: u64,
    modified: SystemTime,
}

/// Gives up when the budget is spent.
fn hash(node: &Node, hasher: &mut DefaultHasher, budget: &mut usize) -> Option<()> {
    *budget = budget.checked_sub(1)?;
    (node.id(), node.annotations(), node.children().len()).hash(hasher);
    match node.body() {
        Body::Leaf(value) => value.hash(hasher),
        Body::Any(content) => content.text.hash(hasher),
        Body::Inner(children) => {
            children.iter().try_for_each(|child| hash(child, hasher, budget))?
        }
        Body::List(entries) => {
            budget.checked_sub(entries.len())?.hash(hasher);
            entries.iter().try_for_each(|(_, entry)| hash(entry, hasher, budget))?;
        }
    }
    Some(())
}

impl Version {
    pub(crate) fn of(snapshot: &Snapshot, target: &Target) -> Self {
        let (stamp, mut hasher, mut budget) =
            (snapshot.stamp(target.read()), KEY.build_hasher(), SMALL);
        // `/restconf/data` is read from one datastore and written to another.
        let is_hashed = !target.path.is_empty()
            && [target.read(), target.written()].into_iter().all(|datastore: Datastore| {
                let node = snapshot.configuration(datastore).get(&target.path);
                node.is_some().hash(&mut hasher);
                node.is_none_or(|node| hash(node, &mut hasher, &mut budget).is_some())
            });
        Self {
            tag: if is_hashed { hasher.finish() } else { KEY.hash_one(stamp) },
            modified: SystemTime::UNIX_EPOCH
                + Duration::from_secs(stamp.time.as_second().unsigned_abs()),
        }
    }

    fn etag(&self, format: Encoding) -> String {
        format!("\"{:016x}-{}\"", self.tag, format.suffix())
    }

    pub(crate) fn headers(&self, format: Encoding) -> HeaderMap {
        let both = [
            (header::ETAG, self.etag(format)),
            (header::LAST_MODIFIED, httpdate::fmt_http_date(self.modified)),
        ];
        both.into_iter().filter_map(|(name, text)| Some((name, text.try_into().ok()?))).collect()
    }

    /// Whether a header's tags include this one, if the header is there.
    fn is_among(
        &self,
        headers: &HeaderMap,
        name: &HeaderName,
        exists: bool,
        formats: &[Encoding],
    ) -> Option<bool> {
        headers.get(name)?;
        let mut tags = headers
            .get_all(name)
            .iter()
            .filter_map(|value| value.to_str().ok())
            .flat_map(|value| value.split(','))
            .map(str::trim);
        let prefix = if name == header::IF_NONE_MATCH { "W/" } else { "" };
        Some(
            exists
                && tags.any(|tag| {
                    tag == "*"
                        || formats.iter().any(|&format| {
                            self.etag(format) == tag.strip_prefix(prefix).unwrap_or(tag)
                        })
                }),
        )
    }

    fn is_newer_than(&self, headers: &HeaderMap, name: HeaderName) -> Option<bool> {
        Some(self.modified > httpdate::parse_http_date(headers.get(name)?.to_str().ok()?).ok()?)
    }

    /// Refuses a request that was meant for another version.
    pub(crate) fn check(
        &self,
        headers: &HeaderMap,
        exists: bool,
        is_write: bool,
    ) -> Result<(), Problem> {
        let among = |name| {
            self.is_among(headers, name, exists, &[Encoding::Json, Encoding::Xml, Encoding::Cbor])
        };
        let is_current = among(&header::IF_MATCH).or_else(|| {
            self.is_newer_than(headers, header::IF_UNMODIFIED_SINCE).map(|newer| !newer)
        });
        if is_current == Some(false) || is_write && among(&header::IF_NONE_MATCH) == Some(true) {
            let error = Error::new(
                Tag::OperationFailed,
                "the resource is not as the request's condition requires; read it again",
            );
            return Err(Problem::new(StatusCode::PRECONDITION_FAILED, error));
        }
        Ok(())
    }

    /// Whether a reader has this version already.
    pub(crate) fn is_known(&self, headers: &HeaderMap, format: Encoding) -> bool {
        let by_tag = self.is_among(headers, &header::IF_NONE_MATCH, true, &[format]);
        by_tag
            .or_else(|| self.is_newer_than(headers, header::IF_MODIFIED_SINCE).map(|newer| !newer))
            .unwrap_or(false)
    }
}

pub(crate) fn is_conditional(headers: &HeaderMap) -> bool {
    [header::IF_MATCH, header::IF_NONE_MATCH, header::IF_UNMODIFIED_SINCE]
        .iter()
        .any(|name| headers.contains_key(name))
}
