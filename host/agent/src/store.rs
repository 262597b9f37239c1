//! Local configuration on disk.
//!
//! Each list entry, each top-level node and each node that augments another module is one row, so
//! a write stores what it changed, and a module that is not loaded keeps its rows untouched.

use std::ops::Bound::{Excluded, Included};
use std::path::Path as FilePath;
use std::sync::Arc;

use overpane_data::codec::{Content, Decoder, Encoder, Format};
use overpane_data::diff::{self, Changed};
use overpane_data::{Action, Edit, Error, List, Model, Node, Path, Prefixes, Rank};
use overpane_schema::{ModuleId, NodeId};
use parking_lot::Mutex;
use redb::{ReadableTable, Table, TableDefinition, WriteTransaction};

use crate::{StoreError, Vault};

/// From the parent's path and the last step, to the rank and a JSON document of the one node.
const ROWS: TableDefinition<(&str, &str), (i64, &str)> = TableDefinition::new("running");
const NOTES: TableDefinition<&str, &str> = TableDefinition::new("notes");

type Rows<'t> = Table<'t, (&'static str, &'static str), (i64, &'static str)>;

pub(crate) struct Store {
    pub(crate) vault: Vault,
    /// What takes back a write that failed, but may have reached the disk all the same.
    undo: Mutex<Option<Update>>,
}

/// A tree and its schema.
pub(crate) type Version = (Arc<Model>, Node);

/// One step from what the store holds. Making it twice is the same as making it once.
#[derive(Default)]
struct Update {
    trees: Option<[Version; 2]>,
    /// Whether the second tree is written whole, and not as it differs from the first.
    is_whole: bool,
    notes: Vec<(String, Option<String>)>,
}

impl Update {
    /// Returns the update that undoes it.
    fn make(&self, transaction: &WriteTransaction) -> Result<Self, redb::Error> {
        let (rows, mut table) =
            (&mut transaction.open_table(ROWS)?, transaction.open_table(NOTES)?);
        match &self.trees {
            Some([(old_model, old), (model, new)]) if self.is_whole => {
                Writer { model: old_model, rows, keep_unserved: true }.children(
                    &Path::ROOT,
                    Some(old),
                    None,
                )?;
                Writer { model, rows, keep_unserved: true }.children(
                    &Path::ROOT,
                    None,
                    Some(new),
                )?;
            }
            Some([(_, old), (model, new)]) => Writer { model, rows, keep_unserved: false }
                .children(&Path::ROOT, Some(old), Some(new))?,
            None => {}
        }
        let mut notes = Vec::new();
        for (name, note) in &self.notes {
            let old = match note {
                Some(note) => table.insert(name.as_str(), note.as_str())?,
                None => table.remove(name.as_str())?,
            };
            notes.push((name.clone(), old.map(|old| old.value().to_owned())));
        }
        Ok(Self {
            trees: self.trees.clone().map(|[old, new]| [new, old]),
            is_whole: self.is_whole,
            notes,
        })
    }
}

impl Store {
    pub(crate) fn open(file: &FilePath) -> Result<Self, StoreError> {
        let store = Self { vault: Vault::open(file)?, undo: Mutex::default() };
        if store.vault.read(|transaction| Ok(transaction.open_table(ROWS).is_err()))? {
            store.transact(&Update::default())?;
        }
        Ok(store)
    }

    pub(crate) fn note(&self, name: &str) -> Result<Option<String>, StoreError> {
        self.vault.read(|transaction| {
            Ok(transaction.open_table(NOTES)?.get(name)?.map(|note| note.value().to_owned()))
        })
    }

    /// Adds to `tree` the rows that `model` can hold and that involve a `wanted` module.
    pub(crate) fn load(
        &self,
        model: &Model,
        wanted: &dyn Fn(ModuleId) -> bool,
        tree: &mut Node,
    ) -> Result<(), StoreError> {
        let mut siblings = Siblings::default();
        self.vault
            .read(|transaction| {
                for row in transaction.open_table(ROWS)?.iter()? {
                    let (key, value) = row?;
                    let ((parent, step), (rank, json)) = (key.value(), value.value());
                    let modules = || {
                        modules_in(parent)
                            .chain(modules_in(step))
                            .map(|name| model.module_named(name))
                    };
                    let is_served = modules()
                        .all(|module| module.is_some_and(|module| model[module].implemented));
                    if is_served
                        && modules().flatten().any(wanted)
                        && let Err(error) = siblings.add(model, parent, Rank(rank), json, tree)
                    {
                        return Ok(Err(error));
                    }
                }
                Ok(siblings.settle(model, tree))
            })?
            .map_err(StoreError::Data)
    }

    /// Stores the difference between two trees, and syncs it.
    pub(crate) fn save(
        &self,
        model: &Arc<Model>,
        before: &Node,
        after: &Node,
    ) -> Result<(), StoreError> {
        self.transact(&Update {
            trees: Some([before, after].map(|tree| (model.clone(), tree.clone()))),
            ..Update::default()
        })
    }

    /// Stores notes, and in the same step replaces a tree by one in another schema.
    pub(crate) fn replace(
        &self,
        trees: Option<[Version; 2]>,
        notes: &[(String, Option<String>)],
    ) -> Result<(), StoreError> {
        self.transact(&Update { trees, is_whole: true, notes: notes.into() })
    }

    fn transact(&self, update: &Update) -> Result<(), StoreError> {
        let mut undo = self.undo.lock();
        let repair = |undo: &mut Option<Update>| {
            undo.iter()
                .try_for_each(|undo| {
                    self.vault.write(|transaction| undo.make(transaction).map(drop))
                })
                .map(|()| *undo = None)
        };
        repair(&mut undo)?;
        let result = self
            .vault
            .write(|transaction| update.make(transaction).map(|inverse| *undo = Some(inverse)));
        match result {
            Ok(()) => *undo = None,
            // If this fails too, it is tried again before the next write.
            Err(_) => drop(repair(&mut undo)),
        }
        self.vault.note(&result);
        result
    }
}

/// The modules that the steps of a path name. Those inside key values do not count.
fn modules_in(path: &str) -> impl Iterator<Item = &str> {
    let mut quote = None;
    let steps = path.split(move |c| {
        match quote {
            None if c == '\'' || c == '"' => quote = Some(c),
            Some(open) if c == open => quote = None,
            _ => {}
        }
        c == '/' && quote.is_none()
    });
    steps.filter_map(|step| Some(step.split('[').next()?.split_once(':')?.0))
}

fn is_row(model: &Model, id: NodeId) -> bool {
    model[id].list.is_some() || model.changes_module(id)
}

/// The rows of one parent, which come together.
#[derive(Default)]
struct Siblings {
    text: String,
    parent: Path,
    nodes: Vec<Node>,
    lists: Vec<(NodeId, List)>,
}

impl Siblings {
    fn add(
        &mut self,
        model: &Model,
        parent: &str,
        rank: Rank,
        json: &str,
        tree: &mut Node,
    ) -> Result<(), Error> {
        if parent != self.text {
            self.settle(model, tree)?;
            (self.text, self.parent) =
                (parent.to_owned(), model.parse_path(parent, Prefixes::Json)?);
        }
        let document =
            Decoder::new(model, &self.parent, Content::Stored).decode(Format::Json, json)?;
        for node in document.children() {
            let Some(entries) = node.entries() else {
                self.nodes.push(node.clone());
                continue;
            };
            let at = self.lists.iter().position(|(id, _)| *id == node.id()).unwrap_or_else(|| {
                self.lists.push((node.id(), List::of(&model[node.id()])));
                self.lists.len() - 1
            });
            for (key, entry) in entries.iter() {
                self.lists[at].1.insert_ranked(key.clone(), entry.clone(), Some(rank));
            }
        }
        Ok(())
    }

    fn settle(&mut self, model: &Model, tree: &mut Node) -> Result<(), Error> {
        let lists = self.lists.drain(..).map(|(id, entries)| Node::list(id, entries));
        for node in self.nodes.drain(..).chain(lists) {
            Edit::new(self.parent.join(node.id()), Action::Merge(node)).apply(model, tree)?;
        }
        Ok(())
    }
}

struct Writer<'w, 't> {
    model: &'w Model,
    rows: &'w mut Rows<'t>,
    /// Whether the rows of modules that are not loaded outlive a parent that is removed.
    keep_unserved: bool,
}

impl Writer<'_, '_> {
    fn children(
        &mut self,
        parent: &Path,
        before: Option<&Node>,
        after: Option<&Node>,
    ) -> Result<(), redb::Error> {
        let above =
            if parent.is_empty() { String::new() } else { parent.display(self.model).to_string() };
        diff::try_each(before, after, |changed| {
            let descends = !self.model[changed.id].data_children.is_empty();
            if !descends && !is_row(self.model, changed.id) {
                return Ok(());
            }
            let path = parent.join(changed.step());
            if is_row(self.model, changed.id) {
                self.row(&above, &path, &changed)?;
            }
            match descends && self.holds_rows(changed.before, changed.after) {
                true => self.children(&path, changed.before, changed.after),
                false => Ok(()),
            }
        })
    }

    fn holds_rows(&self, before: Option<&Node>, after: Option<&Node>) -> bool {
        diff::children(before, after)
            .any(|child| is_row(self.model, child.id) || self.holds_rows(child.before, child.after))
    }

    fn row(&mut self, above: &str, path: &Path, changed: &Changed) -> Result<(), redb::Error> {
        let whole = path.display(self.model).to_string();
        let key = (above, &whole[above.len()..]);
        let Some(node) = changed.after else {
            self.rows.remove(key)?;
            // An empty container is not deleted in any sense that matters to what augments it.
            if changed.key.is_some() && !self.keep_unserved {
                let (first, last) = (whole.as_str(), format!("{whole}0"));
                self.rows
                    .retain_in((Included((first, "")), Excluded((last.as_str(), ""))), |_, _| {
                        false
                    })?;
            }
            return Ok(());
        };
        let omit = |inner: &Node| inner.id() != changed.id && is_row(self.model, inner.id());
        let encoder =
            Encoder { stored: true, omit: Some(&omit), ..Encoder::new(self.model, Format::Json) };
        self.rows.insert(
            key,
            (changed.rank.0, encoder.to_string(std::slice::from_ref(node)).as_str()),
        )?;
        Ok(())
    }
}
