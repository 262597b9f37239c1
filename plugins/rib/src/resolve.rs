//! From a next hop as it was asked for to the links and gateways that packets take.

use std::net::IpAddr;

use overpane_sdk::fib::{self, Action, NextHop};
use overpane_sdk::links::{self, Link};
use overpane_sdk::{Prefix, Result};

use crate::hops::Hops;
use crate::routes::Routes;
use crate::spec::Spec;

/// How many routes a gateway may be looked up through, unless `lookup-limit` says.
const LOOKUP_LIMIT: u8 = 8;
/// Groups of groups could otherwise take time that doubles with each level.
const MAX_STEPS: u32 = 4096;
const MAX_PATHS: usize = 64;

/// What all RIBs are resolved against.
pub(crate) struct Ground {
    links: Vec<Link>,
    is_simulated: bool,
    pub(crate) lookup_limit: Option<u8>,
}

impl Default for Ground {
    fn default() -> Self {
        Self {
            links: links::all().unwrap_or_default(),
            is_simulated: fib::is_simulated(),
            lookup_limit: None,
        }
    }
}

impl Ground {
    /// Says whether the links have changed.
    pub(crate) fn refresh(&mut self) -> Result<bool> {
        Ok(std::mem::replace(&mut self.links, links::all()?) != self.links)
    }

    fn links_to(&self, gateway: IpAddr) -> impl Iterator<Item = &Link> {
        self.links.iter().filter(move |link| link.addresses.iter().any(|own| own.contains(gateway)))
    }
}

pub(crate) struct Resolver<'r> {
    ground: &'r Ground,
    routes: &'r Routes,
    hops: &'r Hops,
    /// The next hops that are being resolved. To meet one again is a loop.
    open: Vec<u32>,
    steps: u32,
}

fn single(gateway: Option<IpAddr>, link: Option<String>) -> Action {
    Action::Forward(vec![NextHop { gateway, link, weight: 1 }])
}

impl<'r> Resolver<'r> {
    pub(crate) fn resolve(
        ground: &'r Ground,
        routes: &'r Routes,
        hops: &'r Hops,
        id: u32,
    ) -> Option<Action> {
        Self { ground, routes, hops, open: Vec::new(), steps: 0 }
            .hop(id, ground.lookup_limit.unwrap_or(LOOKUP_LIMIT))
    }

    fn hop(&mut self, id: u32, lookups: u8) -> Option<Action> {
        self.steps += 1;
        if self.open.contains(&id) || self.steps > MAX_STEPS || self.open.len() > u8::MAX.into() {
            return None;
        }
        self.open.push(id);
        let action = match &self.hops[id].spec {
            Spec::Special(action) => Some(action.clone()),
            Spec::Via { gateway, link: Some(name) } => self
                .ground
                .links
                .iter()
                .any(|link| link.name == *name && link.running)
                .then(|| single(*gateway, Some(name.clone()))),
            Spec::Via { gateway, link: None } => {
                gateway.and_then(|gateway| self.gateway(gateway, lookups))
            }
            Spec::Named(name) => self.named(*name, lookups),
            Spec::Protect(names) => names.iter().find_map(|&name| self.named(name, lookups)),
            Spec::Balance(members) => balance(
                members
                    .iter()
                    .filter_map(|&(name, weight)| Some((self.named(name, lookups)?, weight)))
                    .collect(),
            ),
        };
        self.open.pop();
        action
    }

    fn named(&mut self, name: u32, lookups: u8) -> Option<Action> {
        self.hop(self.hops.named.get(&name)?.hop, lookups)
    }

    /// A connected subnet comes first, and then the longest route. A default route does not count,
    /// or no gateway would ever be unreachable.
    fn gateway(&mut self, gateway: IpAddr, lookups: u8) -> Option<Action> {
        if self.ground.links_to(gateway).any(|link| link.running) {
            return Some(single(Some(gateway), None));
        }
        let (routes, longest) = (self.routes, if gateway.is_ipv4() { 32 } else { 128 });
        let mut covering = (1..=longest)
            .rev()
            .flat_map(|length| routes.to(Prefix { address: gateway, length }.network()))
            .peekable();
        if covering.peek().is_none() {
            let is_assumed =
                self.ground.is_simulated && self.ground.links_to(gateway).next().is_none();
            return is_assumed.then(|| single(Some(gateway), None));
        }
        let lookups = lookups.checked_sub(1)?;
        let mut action = covering.find_map(|slot| self.hop(routes[slot].hop, lookups))?;
        if let Action::Forward(paths) = &mut action {
            paths.iter_mut().for_each(|path| path.gateway = path.gateway.or(Some(gateway)));
        }
        Some(action)
    }
}

/// A member that is itself several paths divides its weight among them. One that forwards nothing
/// counts only if none does.
fn balance(members: Vec<(Action, u8)>) -> Option<Action> {
    let mut shares: Vec<(NextHop, f32)> = Vec::new();
    for (action, weight) in &members {
        let Action::Forward(paths) = action else { continue };
        let total: f32 = paths.iter().map(|path| f32::from(path.weight)).sum();
        for path in paths {
            let share = f32::from(*weight) * f32::from(path.weight) / total;
            match shares
                .iter_mut()
                .find(|(known, _)| (known.gateway, &known.link) == (path.gateway, &path.link))
            {
                Some((_, known)) => *known += share,
                None => shares.push((path.clone(), share)),
            }
        }
    }
    if shares.is_empty() {
        return members.into_iter().next().map(|(action, _)| action);
    }
    let most = shares.iter().fold(0.0, |most, (_, share)| share.max(most));
    let scale = match &shares[..] {
        [_] => 1.0 / most,
        _ if most <= 255.0 && shares.iter().all(|(_, share)| share.fract() == 0.0) => 1.0,
        _ => 255.0 / most,
    };
    let paths = shares
        .into_iter()
        .take(MAX_PATHS)
        .map(|(path, share)| NextHop { weight: (share * scale).round().max(1.0) as u8, ..path });
    Some(Action::Forward(paths.collect()))
}
