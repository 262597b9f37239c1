//! Changes the schema and the handlers while the agent serves.
//!
//! The data is converted and replayed into the new handlers from a snapshot, with no lock held.
//! Then the same is done for what was written meanwhile, until little is left, and only that last
//! step and the swap hold writers up. A migration cannot be done in steps, so it holds them
//! throughout.

mod convert;
mod migrate;

use std::fmt;
use std::sync::Arc;

use overpane_data::{Error, Model, Node, Path};
use overpane_schema::ModuleId;
use serde_json::json;

use crate::clients::Clients;
use crate::conventional::Conventional;
use crate::snapshot::Checked;
use crate::write::transaction::{Changes, Participants};
use crate::write::{find_ephemeral_only, is_excused};
use crate::{Agent, Datastore, Failure, Handler, Layout, Outcome, Pane, Snapshot, Views};
use convert::Converter;

/// A catch-up of fewer changes than this is quick enough to make writers wait for the next.
const FEW: usize = 200;
const MAX_CATCH_UPS: usize = 8;

/// A schema and handlers to serve with.
pub struct Lineup {
    /// The schema, which may be the current one.
    pub model: Arc<Model>,
    /// All the handlers. Those that are not serving already are on standby.
    pub handlers: Vec<Arc<dyn Handler>>,
    /// The schema that stored data was written under, if that data belongs to modules that are
    /// not being served and that `model` has in another form.
    pub stored_model: Option<Arc<Model>>,
    /// Modules whose data is to be deleted with them.
    pub discard: Vec<String>,
    /// Text to store, or to forget, in the same step as the data.
    pub notes: Vec<(String, Option<String>)>,
}

/// The steps of a change of lineup that can fail.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Stage {
    /// Fitting the data to the new schema.
    Check,
    /// A handler's migration.
    Migrate,
    /// Giving the data to new handlers.
    Replay,
    /// Writing to the store.
    Store,
}

/// Why a lineup was not taken. Nothing has changed.
#[derive(Debug, Clone)]
pub struct Setback {
    /// The step that failed.
    pub stage: Stage,
    /// The cause, and the path.
    pub error: Error,
}

impl fmt::Display for Stage {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Check => "checking the data against the new schema",
            Self::Migrate => "migrating the data",
            Self::Replay => "replaying the configuration",
            Self::Store => "writing to the store",
        })
    }
}

impl Stage {
    fn failed(self, error: impl Into<Error>) -> Setback {
        Setback { stage: self, error: error.into() }
    }
}

struct Changeover<'c> {
    agent: &'c Agent,
    lineup: &'c Lineup,
    layout: Arc<Layout>,
    /// Whether each handler of the layout is on standby.
    fresh: Vec<bool>,
    /// The snapshot that was last converted.
    source: Option<Arc<Snapshot>>,
    /// What that came to, which is what the fresh handlers have been given.
    target: Snapshot,
}

impl Agent {
    /// Takes a new lineup, or fails and changes nothing. Calls must not overlap.
    pub fn reconfigure(&self, lineup: &Lineup) -> Result<(), Setback> {
        let old = self.snapshot().layout.clone();
        let layout = Arc::new(Layout::new(lineup.model.clone(), lineup.handlers.clone()));
        let is_in = |layout: &Layout, handler| {
            layout.handlers.iter().any(|other| Arc::ptr_eq(other, handler))
        };
        let fresh: Vec<_> = layout.handlers.iter().map(|handler| !is_in(&old, handler)).collect();
        let is_new_schema = !Arc::ptr_eq(&old.model, &layout.model);
        let is_new_library = is_new_schema && old.digest() != layout.digest();
        let target = Snapshot::empty(layout.clone());
        let mut changeover =
            Changeover { agent: self, lineup, layout: layout.clone(), fresh, source: None, target };

        if !is_new_schema || changeover.can_go_in_steps(&old.model)? {
            for _ in 0..MAX_CATCH_UPS {
                if changeover.catch_up()? < FEW {
                    break;
                }
            }
        }
        let writing = self.writer.lock();
        changeover.catch_up()?;
        changeover.convert_the_rest()?;
        changeover.store()?;
        let views = Views::steady(&changeover.target);
        for handler in old.handlers.iter().filter(|handler| !is_in(&layout, handler)) {
            handler.retire(layout.handlers.iter().any(|next| next.name() == handler.name()));
        }
        self.publish(changeover.target.clone());
        for (handler, _) in
            layout.handlers.iter().zip(&changeover.fresh).filter(|(_, fresh)| **fresh)
        {
            handler.activate(&views);
        }
        drop(writing);
        self.handlers_changed.notify_all();

        if is_new_library {
            let id = self.snapshot().content_id();
            self.announce("/ietf-yang-library:yang-library-update", &json!({"content-id": id}));
            self.announce("/ietf-yang-library:yang-library-change", &json!({"module-set-id": id}));
        }
        Ok(())
    }
}

/// A tree that nobody holds, in another schema or the same.
pub(crate) fn carry_over(from: &Model, to: &Model, tree: &Node) -> Result<Node, Error> {
    if std::ptr::eq(from, to) {
        Ok(tree.clone())
    } else {
        Converter::new(from, to, &[]).tree(tree, None, Pane::Local)
    }
}

/// Whether `model` serves a module that `old` does not.
fn is_added(old: &Model, model: &Model, module: ModuleId) -> bool {
    !old.module_named(&model[module].name).is_some_and(|id| old[id].implemented)
}

impl Changeover<'_> {
    fn can_go_in_steps(&self, old: &Model) -> Result<bool, Setback> {
        let model = &self.layout.model;
        let mut dormant = Node::root();
        if self.lineup.stored_model.is_none() {
            let loaded =
                self.agent.store.load(model, &|module| is_added(old, model, module), &mut dormant);
            loaded.map_err(|error| Stage::Check.failed(error))?;
        }
        Ok(self.lineup.stored_model.is_none()
            && dormant.children().is_empty()
            && self
                .layout
                .handlers
                .iter()
                .all(|handler| migrate::revised(old, model, &**handler).is_empty()))
    }

    /// Brings the target and the fresh handlers up to date, and says how many changes that took.
    fn catch_up(&mut self) -> Result<usize, Setback> {
        let source = self.agent.snapshot();
        let next = match Arc::ptr_eq(source.model(), &self.layout.model) {
            true => Snapshot { layout: self.layout.clone(), ..Snapshot::clone(&source) },
            false => self.convert(&source)?,
        };
        let changes = Changes::between(&self.target, &next, &|handler| self.fresh[handler]);
        let mut participants = Participants::new(&self.layout.handlers);
        let replayed = (participants.validate_local(&changes))
            .and_then(|()| participants.validate(&changes, true))
            .map_err(|mut refused| refused.swap_remove(0))
            .and_then(|()| participants.apply(&changes));
        participants.finish(if replayed.is_ok() { Outcome::Committed } else { Outcome::Aborted });
        replayed.map_err(|failure| Stage::Replay.failed(failure.error))?;
        // The first round converts everything, however little the handlers hear of it.
        let count = if self.source.is_none() { usize::MAX } else { changes.len() };
        (self.source, self.target) = (Some(source), next);
        Ok(count)
    }

    fn convert(&self, source: &Snapshot) -> Result<Snapshot, Setback> {
        let model = &self.layout.model;
        let [local, ephemeral] = match &self.source {
            Some(earlier) => {
                let converter = Converter::new(source.model(), model, &self.lineup.discard);
                [Pane::Local, Pane::Ephemeral].map(|pane| {
                    let done = (earlier.pane(pane), self.target.pane(pane));
                    converter
                        .tree(source.pane(pane), Some(done), pane)
                        .map_err(|error| Stage::Check.failed(error))
                })
            }
            None => [Pane::Local, Pane::Ephemeral]
                .map(|pane| self.convert_whole(source, source.pane(pane), pane)),
        };
        let (local, ephemeral) = (local?, ephemeral?);
        let (running, clients) = (
            self.target.running.updated(model, local.clone()),
            Arc::new(Clients::read(model, &local)),
        );
        // Plugins learn again what does not fit.
        let lessons = source.lessons.iter().filter_map(|(plugin, tree)| {
            Some((plugin.clone(), carry_over(source.model(), model, tree).ok()?))
        });
        let mut next = Snapshot {
            layout: self.layout.clone(),
            running,
            ephemeral,
            clients,
            lessons: lessons.collect(),
            applied: None,
            ..source.clone()
        };
        next.gather_lessons();
        next.press(&self.target);
        while next.shed_lessons() {
            next.press(&self.target);
        }
        next.count_holdings(&self.target);
        let mut misplaced: Vec<Failure> = Vec::new();
        find_ephemeral_only(
            &self.layout,
            &mut Path::default(),
            Some(&self.target.running.tree),
            &local,
            &mut misplaced,
        );
        let broken = |Checked { tree, index }: &Checked| {
            index
                .violations()
                .find(|violation| {
                    !is_excused(model, tree, violation)
                        && !source.unchecked.contains_key(&violation.error.to_string())
                })
                .map(|violation| violation.error.clone())
        };
        if let Some(error) = misplaced
            .pop()
            .map(|failure| failure.error)
            .or_else(|| broken(&next.running))
            .or_else(|| broken(&next.effective))
        {
            return Err(Stage::Check.failed(error));
        }
        Ok(next)
    }

    /// Converts the other versions of local configuration. Changes in `candidate` that do not fit
    /// are not worth holding up an upgrade for.
    fn convert_the_rest(&mut self) -> Result<(), Setback> {
        let Some(source) =
            self.source.as_ref().filter(|source| !Arc::ptr_eq(source.model(), &self.layout.model))
        else {
            return Ok(());
        };
        let mut state = Conventional::clone(&source.conventional);
        for tree in state.saved_mut() {
            *tree = self.convert_whole(source, tree, Pane::Local)?;
        }
        state.candidate = state.candidate.and_then(|tree| {
            let converted = self.convert_whole(source, &tree, Pane::Local);
            converted
                .inspect_err(|setback| {
                    tracing::warn!(
                        "the changes in candidate were discarded: {:?}",
                        setback.error.to_string()
                    )
                })
                .ok()
        });
        self.target.conventional = state.into();
        Ok(())
    }

    /// A version of local configuration, with what the store has for the modules of `model`.
    fn awaken(&self, source: &Snapshot, tree: &Node, model: &Model) -> Result<Node, Error> {
        let old = source.model();
        let mut tree =
            Converter::new(old, model, &self.lineup.discard).tree(tree, None, Pane::Local)?;
        self.agent.store.load(model, &|module| is_added(old, model, module), &mut tree)?;
        Ok(tree)
    }

    fn convert_whole(&self, source: &Snapshot, tree: &Node, pane: Pane) -> Result<Node, Setback> {
        let check = |error| Stage::Check.failed(error);
        let model = &self.layout.model;
        let (from, tree) = match (&self.lineup.stored_model, pane) {
            (Some(stored), Pane::Local) => {
                (stored, self.awaken(source, tree, stored).map_err(check)?)
            }
            _ => (source.model(), tree.clone()),
        };
        let converter = Converter::new(from, model, &self.lineup.discard);
        let mut tree = migrate::tree(&converter, &self.layout.handlers, tree, pane)?;
        if pane == Pane::Local {
            let loaded =
                self.agent.store.load(model, &|module| is_added(from, model, module), &mut tree);
            loaded.map_err(|error| check(error.into()))?;
        }
        Ok(tree)
    }

    /// Rows are written again only if a module that had data has changed or gone.
    fn store(&self) -> Result<(), Setback> {
        let (Some(source), model) = (&self.source, &self.layout.model) else {
            return Ok(());
        };
        let on_disk = source.configuration(Datastore::Startup);
        let stored = match &self.lineup.stored_model {
            Some(stored) => Some((
                stored,
                self.awaken(source, on_disk, stored).map_err(|error| Stage::Store.failed(error))?,
            )),
            None => {
                Some((source.model(), on_disk.clone())).filter(|(old, _)| !only_adds(old, model))
            }
        };
        if stored.is_none() && self.lineup.notes.is_empty() {
            return Ok(());
        }
        let trees = stored.map(|(old, tree)| {
            [
                (old.clone(), tree),
                (model.clone(), self.target.configuration(Datastore::Startup).clone()),
            ]
        });
        self.agent
            .store
            .replace(trees, &self.lineup.notes)
            .map_err(|error| Stage::Store.failed(error))
    }
}

/// Whether every module that `old` serves is in `new` just as it was.
fn only_adds(old: &Model, new: &Model) -> bool {
    let texts = |model: &Model, module: &overpane_schema::Module| {
        let deviations = module.deviated_by.iter().map(|&by| model[by].text.clone());
        let included = module.submodules.iter().map(|submodule| submodule.text.clone());
        [module.text.clone()].into_iter().chain(included).chain(deviations).collect::<Vec<_>>()
    };
    old.modules().all(|(_, module)| {
        new.modules().any(|(_, next)| {
            next.name == module.name
                && next.implemented >= module.implemented
                && texts(new, next) == texts(old, module)
        })
    })
}
