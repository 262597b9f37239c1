//! What validation remembers between two versions of a tree.

use std::collections::BTreeSet;
use std::sync::Arc;

use imbl::ordmap::DiffItem;
use imbl::{OrdMap, OrdSet};

use super::check::{self, Checker, Post};
use super::{Violation, changes};
use crate::xpath::{Place, View};
use crate::{Model, Node, Path, Value};

/// Names a record. `None` sorts first, to start a range with.
type Record = Option<Arc<Path>>;

/// The state of validation for one version of a configuration. Clones share their memory.
#[derive(Debug, Clone, Default)]
pub struct Index {
    /// The records that read or post anything.
    links: OrdMap<Arc<Path>, Arc<Links>>,
    readers: OrdSet<(Place, Record)>,
    posts: OrdMap<(Place, Record), Arc<[Value]>>,
    violations: OrdMap<Arc<Path>, Arc<[Violation]>>,
}

#[derive(Debug, Default, PartialEq)]
struct Links {
    reads: Vec<Place>,
    posts: Vec<Post>,
}

impl Index {
    /// Checks all of `tree`.
    pub fn new(model: &Model, tree: &Node) -> Self {
        let mut index = Self::default();
        index.advance(model, None, tree);
        index
    }

    /// The index of `after`, given that this is the index of `before`.
    pub fn updated(&self, model: &Model, before: &Node, after: &Node) -> Self {
        let mut index = self.clone();
        index.advance(model, Some(before), after);
        index
    }

    /// Every constraint that does not hold.
    pub fn violations(&self) -> impl Iterator<Item = &Violation> {
        self.violations.values().flat_map(|found| found.iter())
    }

    /// The violations that `earlier` does not have, at the cost of how the two differ.
    pub fn violations_since<'a>(
        &'a self,
        earlier: &'a Index,
    ) -> impl Iterator<Item = &'a Violation> {
        earlier.violations.diff(&self.violations).flat_map(|item| {
            let (old, new): (&[Violation], &[Violation]) = match item {
                DiffItem::Add(_, new) => (&[], new),
                DiffItem::Update { old, new } => (old.1, new.1),
                DiffItem::Remove(..) => (&[], &[]),
            };
            new.iter().filter(move |violation| !old.contains(violation))
        })
    }

    /// Whether it has this violation.
    pub fn has(&self, violation: &Violation) -> bool {
        self.violations.get(&violation.record).is_some_and(|found| found.contains(violation))
    }

    /// The records that have posted `values` at `place`, in order.
    pub(super) fn posters<'a>(
        &'a self,
        place: Place,
        values: &'a [Value],
    ) -> impl Iterator<Item = &'a Arc<Path>> {
        (self.posts.range((place, None)..))
            .take_while(move |((at, _), _)| *at == place)
            .filter(move |(_, posted)| ***posted == *values)
            .filter_map(|((_, record), _)| record.as_ref())
    }

    fn advance(&mut self, model: &Model, before: Option<&Node>, after: &Node) {
        let view = View::of_configuration(model, after);
        let changes = changes::find(&view, self, before, after);
        let mut reposted = Vec::new();
        for path in changes.removed {
            self.forget(path, &mut reposted);
        }
        let mut dirty: BTreeSet<_> = changes.dirty.into_iter().map(Arc::new).collect();
        for place in changes.places {
            dirty.extend(self.readers_of(place));
        }

        // Posts first, since checks look them up. They never depend on other posts.
        let mut pending = Vec::with_capacity(dirty.len());
        for record in &dirty {
            pending.push(self.repost(&view, record.clone(), &mut reposted));
        }
        reposted.sort_unstable();
        reposted.dedup();
        for place in reposted {
            let rivals = self.posts.range((place, None)..).take_while(|((at, _), _)| *at == place);
            let rivals = rivals.filter_map(|((_, record), _)| record.clone());
            let rivals = rivals.take_while(|record| {
                self.links.get(record).is_none_or(|links| links.competes_at(place))
            });
            for record in self.readers_of(place).chain(rivals).collect::<Vec<_>>() {
                if dirty.insert(record.clone()) {
                    pending.push(self.repost(&view, record, &mut Vec::new()));
                }
            }
        }
        for (record, links) in pending {
            self.check(&view, record, links);
        }
    }

    fn readers_of(&self, place: Place) -> impl Iterator<Item = Arc<Path>> {
        let readers = self.readers.range((place, None)..).take_while(move |(at, _)| *at == place);
        readers.filter_map(|(_, record)| record.clone())
    }

    /// Drops the records at and under `path`.
    fn forget(&mut self, path: Path, reposted: &mut Vec<Place>) {
        let path = Arc::new(path);
        while let Some((record, _)) =
            self.links.get_next(&path).filter(|(record, _)| path.contains(record))
        {
            let record = record.clone();
            self.set_posts(&record, &[], reposted);
            self.set_links(record, Links::default());
        }
        while let Some((record, _)) =
            self.violations.get_next(&path).filter(|(record, _)| path.contains(record))
        {
            self.violations.remove(&record.clone());
        }
    }

    fn repost(
        &mut self,
        view: &View,
        record: Arc<Path>,
        reposted: &mut Vec<Place>,
    ) -> (Arc<Path>, Links) {
        let (posts, reads) =
            view.tracking(check::place_of(&record), || check::posts(view, &record));
        self.set_posts(&record, &posts, reposted);
        (record, Links { reads, posts })
    }

    fn set_posts(&mut self, record: &Arc<Path>, new: &[Post], reposted: &mut Vec<Place>) {
        let old = self.links.get(record).map_or(&[][..], |links| &links.posts);
        for post in old.iter().filter(|post| !new.contains(post)) {
            self.posts.remove(&(post.place, Some(record.clone())));
            reposted.push(post.place);
        }
        for post in new.iter().filter(|post| !old.contains(post)) {
            self.posts.insert((post.place, Some(record.clone())), post.values.clone());
            reposted.push(post.place);
        }
    }

    fn check(&mut self, view: &View, record: Arc<Path>, mut links: Links) {
        let (found, reads) = view.tracking(check::place_of(&record), || {
            let mut checker = Checker::new(view, self, Path::clone(&record));
            checker.record(&links.posts);
            checker.found
        });
        if found.is_empty() {
            self.violations.remove(&record);
        } else {
            self.violations.insert(record.clone(), found.into());
        }
        links.reads.extend(reads);
        links.reads.sort_unstable();
        links.reads.dedup();
        links.reads.shrink_to_fit();
        self.set_links(record, links);
    }

    fn set_links(&mut self, record: Arc<Path>, new: Links) {
        let old = self.links.get(&record).cloned().unwrap_or_default();
        if *old == new {
            return;
        }
        for place in old.reads.iter().filter(|place| new.reads.binary_search(place).is_err()) {
            self.readers.remove(&(*place, Some(record.clone())));
        }
        for place in new.reads.iter().filter(|place| old.reads.binary_search(place).is_err()) {
            self.readers.insert((*place, Some(record.clone())));
        }
        if new == Links::default() {
            self.links.remove(&record);
        } else {
            self.links.insert(record, Arc::new(new));
        }
    }
}

impl Links {
    /// Whether the post at `place` is one for `unique`, whose posters concern each other. A record
    /// that has only just posted there is taken to be, so as not to end a search early.
    fn competes_at(&self, place: Place) -> bool {
        self.posts.iter().find(|post| post.place == place).is_none_or(|post| post.unique.is_some())
    }
}
