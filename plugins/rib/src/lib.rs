//! The I2RS routing information base (RFC 8431): it checks routes, resolves their next hops,
//! chooses among those for one prefix, and installs the winner.

mod hops;
mod model;
#[cfg(all(test, feature = "bench"))]
mod native;
mod news;
mod operations;
mod resolve;
mod rib;
mod routes;
mod spec;

use std::collections::BTreeMap;

use model::{AddressFamily, Call, Change, NexthopList, at};
use overpane_sdk::fib::Refusal;
use overpane_sdk::model::to_json;
use overpane_sdk::{Error, Handler, Outcome, Reply, Result, StateRequest, View};
use resolve::Ground;
use rib::Rib;
use spec::{Spec, Wish, recast};

#[derive(Default)]
struct Ribs {
    by_name: BTreeMap<String, Rib>,
    ground: Ground,
}

fn named(entry: &NexthopList) -> Result<Option<(Spec, bool)>> {
    entry
        .nexthop
        .as_ref()
        .map(|hop| Ok((Spec::read(Some(&recast(hop)?))?, hop.sharing_flag == Some(true))))
        .transpose()
}

fn rib(all: &mut BTreeMap<String, Rib>, name: String) -> &mut Rib {
    all.entry(name).or_insert_with_key(|name| Rib::new(name))
}

impl Handler for Ribs {
    type Change = Change;

    fn validate(&self, change: &Change, view: &View) -> Result<()> {
        match change {
            Change::RouteList { at, new: Some(route), .. } => {
                let route = Wish::read(route)?;
                let rib = view.get(&at::RibList { name: at.rib_list_name.clone() })?;
                rib.map_or(Ok(()), |rib| route.check_family(&rib.name, &rib.address_family))
            }
            Change::RibList { at, old, new: Some(rib), .. } => {
                if !matches!(
                    rib.address_family,
                    AddressFamily::Ipv4AddressFamily | AddressFamily::Ipv6AddressFamily
                ) {
                    return Err(Error::not_supported(format!(
                        "{} is not supported",
                        rib.address_family.as_str()
                    )));
                }
                if rib.ip_rpf_check == Some(true) {
                    return Err(Error::not_supported("ip-rpf-check is not supported"));
                }
                // Routes that stay are not among the changes, and must fit a new family too.
                if old.as_ref().is_some_and(|old| old.address_family != rib.address_family) {
                    for entry in view.entries::<at::RouteList>(at) {
                        let (place, route) = entry?;
                        Wish::read(&route)?
                            .check_family(&at.name, &rib.address_family)
                            .map_err(|error| error.at(&place))?;
                    }
                }
                Ok(())
            }
            Change::NexthopList { new: Some(entry), .. } => named(entry).map(drop),
            _ => Ok(()),
        }
    }

    fn apply(&mut self, change: Change, _: &View) -> Result<()> {
        let Self { by_name, ground } = self;
        match change {
            Change::RouteList { at, new, source, .. } => {
                let wish = new.as_ref().map(Wish::read).transpose()?;
                rib(by_name, at.rib_list_name).set(
                    ground,
                    at.route_index,
                    wish,
                    source.priority,
                )?;
            }
            Change::NexthopList { at, new, .. } => {
                let hop = new.as_ref().map(named).transpose()?.flatten();
                rib(by_name, at.rib_list_name).name_hop(ground, at.nexthop_member_id, hop);
            }
            Change::RibList { at, new: None, .. } => drop(by_name.remove(&at.name)),
            Change::RoutingInstance { new, .. } => {
                let limit = new.and_then(|instance| instance.lookup_limit);
                let is_new = std::mem::replace(&mut ground.lookup_limit, limit) != limit;
                by_name.values_mut().for_each(|rib| rib.is_stale |= is_new);
            }
            _ => {}
        }
        Ok(())
    }

    fn applied(&mut self, _: &View) -> Result<()> {
        self.by_name.values_mut().try_for_each(|rib| rib.settle(&self.ground))
    }

    fn finish(&mut self, outcome: Outcome) {
        if outcome == Outcome::Aborted {
            self.by_name.values_mut().for_each(|rib| rib.news = Default::default());
        }
    }

    fn activate(&mut self, view: &View) -> Result<()> {
        // The replay was no news.
        self.finish(Outcome::Aborted);
        self.links_changed(view)
    }

    fn links_changed(&mut self, _: &View) -> Result<()> {
        if !self.ground.refresh()? {
            return Ok(());
        }
        self.by_name.values_mut().try_for_each(|rib| {
            rib.is_stale = true;
            rib.settle(&self.ground)?;
            rib.retry(rib.refused.keys().copied().collect())
        })
    }

    fn routes_settled(&mut self, refused: &[Refusal], _: &View) -> Result<()> {
        for (name, rib) in &mut self.by_name {
            let table = rib.table;
            refused
                .iter()
                .filter(|one| Some(one.table) == table)
                .try_for_each(|one| rib.refuse(one.prefix, &one.reason))?;
            if refused.is_empty() {
                rib.announce(name);
            }
        }
        Ok(())
    }

    fn state(&self, request: &mut StateRequest, _: &View) -> Result<()> {
        if let Some(place) = request.only::<at::RouteList>() {
            let status = self
                .by_name
                .get(&place.rib_list_name)
                .and_then(|rib| Some(rib.status(rib.routes.find(place.route_index)?)));
            status.inspect(|status| request.put(&place, status));
            return Ok(());
        }
        let only = request.only::<at::RibList>().map(|rib| rib.name);
        let cursor = request.cursor().and_then(|cursor| cursor.split_once(' '));
        let (mut first, from) = cursor
            .map_or((0, String::new()), |(slot, rib)| (slot.parse().unwrap_or(0), rib.to_owned()));
        for (name, rib) in self
            .by_name
            .range(from..)
            .filter(|(name, _)| only.as_ref().is_none_or(|only| only == *name))
        {
            for (slot, route) in rib.routes.from(std::mem::take(&mut first)) {
                if request.is_full() {
                    request.stop_at(format!("{slot} {name}"));
                    return Ok(());
                }
                request.put(
                    &at::RouteList { rib_list_name: name.clone(), route_index: route.index },
                    &rib.status(slot),
                );
            }
        }
        Ok(())
    }

    fn invoke_json(&mut self, name: &str, input: &str, view: &View) -> Option<Result<Reply>> {
        (name == "ietf-i2rs-rib:route-add").then(|| operations::route_add(input, view))
    }

    fn invoke(&mut self, call: Call, _: &str, view: &View) -> Result<Reply> {
        match call {
            Call::RibAdd { input, reply } => operations::rib_add(input, reply),
            Call::RibDelete { input, reply } => operations::rib_delete(input, reply),
            Call::RouteAdd { input, .. } => operations::route_add(&to_json(&input), view),
            Call::RouteDelete { input, reply } => operations::route_delete(input, reply, view),
            Call::RouteUpdate { input, reply } => {
                operations::route_update(self.by_name.get(&input.rib_name), input, reply, view)
            }
            Call::NhAdd { input, reply } => {
                operations::nh_add(self.by_name.get(&input.rib_name), input, reply, view)
            }
            Call::NhDelete { input, reply } => {
                operations::nh_delete(self.by_name.get(&input.rib_name), input, reply)
            }
        }
    }
}

overpane_sdk::export!(Ribs);
