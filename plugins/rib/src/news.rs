//! A route's status, and notifications of what has changed. They wait until the data plane has had
//! its say, so they are true to it.

use overpane_sdk::host;

use crate::hops::Hop;
use crate::model::{
    ChangesOmitted, Nexthop, NexthopResolutionStatusChange, NexthopState, RouteChange,
    RouteChangeReason, RouteChangeReasons, RouteInstalledState, RouteListState, RouteState,
    RouteStatusState, at,
};
use crate::rib::Rib;
use crate::routes::{Route, Slot, Status};
use crate::spec::{Spec, family_of, match_of};

/// How many routes, and how many next hops, are reported one by one at a time.
const FEW: usize = 100;

/// How things stood before they changed.
#[derive(Default)]
pub(crate) struct News {
    routes: Vec<(u64, Status)>,
    hops: Vec<(Spec, bool)>,
    omitted: u32,
}

impl News {
    pub(crate) fn changed(&mut self, route: &Route) {
        if self.routes.len() == FEW {
            self.omitted = self.omitted.saturating_add(1);
        } else if self.routes.iter().all(|(known, _)| *known != route.index) {
            self.routes.push((route.index, route.status));
        }
    }

    pub(crate) fn resolution(&mut self, hop: &Hop) {
        if self.hops.len() == FEW {
            self.omitted = self.omitted.saturating_add(1);
        } else if self.hops.iter().all(|(known, _)| *known != hop.spec) {
            self.hops.push((hop.spec.clone(), hop.action.is_some()));
        }
    }
}

fn states(status: Status) -> (RouteState, RouteInstalledState) {
    let is_active = matches!(status, Status::Installed | Status::Standby);
    (
        if is_active { RouteState::Active } else { RouteState::Inactive },
        if status == Status::Installed {
            RouteInstalledState::Installed
        } else {
            RouteInstalledState::Uninstalled
        },
    )
}

impl Rib {
    /// In the model, a route is installed for its lower preference, and removed for its higher.
    fn reason(&self, was: Status, now: Status) -> Option<RouteChangeReason> {
        match (was, now) {
            (_, Status::Inactive) => Some(RouteChangeReason::UnresolvedNexthop),
            (Status::Inactive, Status::Installed | Status::Standby) => {
                Some(RouteChangeReason::ResolvedNexthop)
            }
            (Status::Standby, Status::Installed) => Some(RouteChangeReason::LowerRoutePreference),
            (_, Status::Standby) if self.table.is_some() => {
                Some(RouteChangeReason::HigherRoutePreference)
            }
            _ => None,
        }
    }

    pub(crate) fn status(&self, slot: Slot) -> RouteListState {
        let status = self.routes[slot].status;
        let (state, installed) = states(status);
        let (route_reason, refusal) =
            (self.reason(status, status), self.refused.get(&slot).cloned());
        RouteListState {
            route_status: Some(RouteStatusState {
                route_state: Some(state),
                route_installed_state: Some(installed),
                route_reason,
                refusal,
            }),
        }
    }

    pub(crate) fn announce(&mut self, name: &str) {
        let News { routes, hops, mut omitted } = std::mem::take(&mut self.news);
        for (spec, was_resolved) in hops {
            let Some(id) =
                self.hops.find(&spec).filter(|&id| self.hops[id].action.is_some() != was_resolved)
            else {
                continue;
            };
            let names = self
                .hops
                .named
                .iter()
                .filter(|(_, named)| named.hop == id)
                .map(|(&name, _)| Some(name));
            let names: Vec<_> = names.collect();
            let unnamed = (names.is_empty() && matches!(spec, Spec::Via { .. })).then_some(None);
            for nexthop_id in names.into_iter().chain(unnamed) {
                let nexthop = Some(Nexthop {
                    nexthop_id,
                    nexthop_base: spec.describe(),
                    ..Nexthop::default()
                });
                let nexthop_state =
                    if was_resolved { NexthopState::Unresolved } else { NexthopState::Resolved };
                omitted += u32::from(
                    host::notify(
                        &at::Root,
                        &NexthopResolutionStatusChange { nexthop, nexthop_state },
                    )
                    .is_err(),
                );
            }
        }
        for (route_index, was) in routes {
            let route = self
                .routes
                .find(route_index)
                .map(|slot| self.routes[slot])
                .filter(|route| route.status != was);
            let Some(Route { prefix, status: now, .. }) = route else { continue };
            let (route_state, route_installed_state) = states(now);
            let route_change_reasons = self
                .reason(was, now)
                .map(|route_change_reason| RouteChangeReasons { route_change_reason })
                .into_iter()
                .collect();
            let (rib_name, address_family, r#match) =
                (name.to_owned(), family_of(prefix), Some(match_of(prefix)));
            let change = RouteChange {
                rib_name,
                address_family,
                route_index,
                r#match,
                route_installed_state,
                route_state,
                route_change_reasons,
            };
            omitted += u32::from(host::notify(&at::Root, &change).is_err());
        }
        if omitted > 0 {
            // It fails only past the plugin's rate, which the agent counts.
            let _ = host::notify(&at::Root, &ChangesOmitted { count: Some(omitted) });
        }
    }
}
