//! The I2RS routing information base (RFC 8431): it checks routes, chooses among those for one
//! prefix, and installs the winner.

mod model;
mod operations;
mod route;
mod selection;

use std::collections::BTreeMap;

use model::{AddressFamily, Call, Change, at};
use overpane_sdk::{Error, Handler, Reply, Result, StateRequest, View};
use route::Route;
use selection::Rib;

#[derive(Default)]
struct Ribs {
    by_name: BTreeMap<String, Rib>,
}

impl Handler for Ribs {
    type Change = Change;

    fn validate(&self, change: &Change, view: &View) -> Result<()> {
        match change {
            Change::RouteList { at, new: Some(route), .. } => {
                let route = Route::read(route)?;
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
                        Route::read(&route)?
                            .check_family(&at.name, &rib.address_family)
                            .map_err(|error| error.at(&place))?;
                    }
                }
                Ok(())
            }
            _ => Ok(()),
        }
    }

    fn apply(&mut self, change: Change, _: &View) -> Result<()> {
        match change {
            Change::RouteList { at, new, source, .. } => {
                let route = new.as_ref().map(Route::read).transpose()?;
                let rib =
                    self.by_name.entry(at.rib_list_name).or_insert_with_key(|name| Rib::new(name));
                rib.set(at.route_index, route, source.priority)
            }
            Change::RibList { at, new: None, .. } => {
                self.by_name.remove(&at.name);
                Ok(())
            }
            _ => Ok(()),
        }
    }

    fn state(&self, request: &mut StateRequest, _: &View) -> Result<()> {
        let only_route = request.only::<at::RouteList>().map(|route| route.route_index);
        let only_rib = request.only::<at::RibList>().map(|rib| rib.name);
        let cursor = request.cursor().and_then(|cursor| cursor.split_once(' '));
        let (first_index, first_rib) = cursor.map_or((0, String::new()), |(index, rib)| {
            (index.parse().unwrap_or(0), rib.to_owned())
        });
        for (name, rib) in self.by_name.range(first_rib.clone()..) {
            if only_rib.as_ref().is_some_and(|only| only != name) {
                continue;
            }
            let first = if *name == first_rib { first_index } else { 0 };
            for (route_index, status) in
                rib.statuses(only_route.map_or(first..=u64::MAX, |only| only..=only))
            {
                if request.is_full() {
                    request.stop_at(format!("{route_index} {name}"));
                    return Ok(());
                }
                request.put(&at::RouteList { rib_list_name: name.clone(), route_index }, &status);
            }
        }
        Ok(())
    }

    fn invoke(&mut self, call: Call, _: &str, view: &View) -> Result<Reply> {
        match call {
            Call::RibAdd { input, reply } => operations::rib_add(input, reply),
            Call::RibDelete { input, reply } => operations::rib_delete(input, reply),
            Call::RouteAdd { input, reply } => operations::route_add(input, reply, view),
            Call::RouteDelete { input, reply } => operations::route_delete(input, reply, view),
        }
    }
}

overpane_sdk::export!(Ribs);
