//! The operator's knobs, agent-wide and for each module.

use std::collections::HashMap;

use overpane_data::{Members, Model};
use overpane_schema::{Level, ModuleId};

use crate::Priority;

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Knobs {
    pub(crate) writes: bool,
    overrides_local: bool,
    pub(crate) local_update_overrides: bool,
    pub(crate) overrides_dynamic: bool,
    local_priority: Priority,
    pub(crate) retains: bool,
    pub(crate) lowest_level: Level,
}

impl Knobs {
    fn read(own: Members, general: Members) -> Self {
        let knob = |name| {
            Some(own.at(name)).filter(|leaf| leaf.node().is_some()).unwrap_or(general.at(name))
        };
        Self {
            writes: knob("ephemeral-writes").is_set(),
            overrides_local: knob("ephemeral-overrides-local").is_set(),
            local_update_overrides: knob("local-update-overrides-ephemeral").is_set(),
            overrides_dynamic: knob("ephemeral-overrides-dynamic").is_set(),
            local_priority: Priority(knob("local-priority").number().unwrap_or(0)),
            retains: knob("retain-preempted").is_set(),
            lowest_level: Level::named(&knob("ephemeral-validation").text()).unwrap_or_default(),
        }
    }

    /// Whether a value whose owner has this priority may hide a local one (RFC 8242, REQ-07).
    pub(crate) fn lets_hide(&self, priority: Priority) -> bool {
        self.overrides_local && priority >= self.local_priority
    }
}

#[derive(Default, PartialEq, Eq)]
pub(crate) struct Policy {
    general: Knobs,
    modules: HashMap<ModuleId, Knobs>,
    pub(crate) max_clients: Option<usize>,
    pub(crate) max_units: Option<usize>,
}

impl Policy {
    pub(crate) fn read(model: &Model, policy: Members) -> Self {
        let modules = policy.at("module").entries().filter_map(|own| {
            Some((model.module_named(&own.at("name").text())?, Knobs::read(own, policy)))
        });
        Self {
            general: Knobs::read(policy, policy),
            modules: modules.collect(),
            max_clients: policy.at("max-clients").number(),
            max_units: policy.at("max-units").number(),
        }
    }

    pub(crate) fn of(&self, module: ModuleId) -> &Knobs {
        self.modules.get(&module).unwrap_or(&self.general)
    }

    /// Whether a test holds for some module.
    pub(crate) fn any(&self, test: impl Fn(&Knobs) -> bool) -> bool {
        test(&self.general) || self.modules.values().any(test)
    }
}
