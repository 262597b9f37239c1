//! Carries learned values to the agent. A plugin learns while it is being called, perhaps inside a
//! write, so they are written afterwards and from another thread.

use std::collections::BTreeMap;
use std::sync::Arc;

use overpane_data::{Model, Node};
use overpane_dataplane::Owner;
use parking_lot::Mutex;

use crate::Host;

/// The latest tree of each plugin that is yet to be written.
#[derive(Default)]
pub(crate) struct Lessons {
    waiting: Mutex<BTreeMap<Owner, (Arc<Model>, Node)>>,
    /// Held while one is written, so that they keep their order.
    turn: Mutex<()>,
}

impl Host {
    pub(crate) fn learn(self: &Arc<Self>, plugin: Owner, model: Arc<Model>, tree: Node) {
        if self.lessons.waiting.lock().insert(plugin, (model, tree)).is_some() {
            return;
        }
        let host = self.clone();
        self.runtime.spawn_blocking(move || host.write_lessons());
    }

    /// It must not be called inside a write.
    pub(crate) fn write_lessons(&self) {
        let (_turn, next) = (self.lessons.turn.lock(), || self.lessons.waiting.lock().pop_first());
        while let Some((agent, (plugin, (model, tree)))) =
            self.agent.upgrade().and_then(|agent| Some((agent, next()?)))
        {
            if let Err(refusal) = agent.learn(&plugin, &model, &tree) {
                tracing::warn!("what {plugin} learned was refused: {:?}", refusal.0[0].to_string());
            }
        }
    }
}
