//! The imports that need a grant and are journaled: the store, learned values, forwarding tables
//! and links.

use std::collections::BTreeMap;
use std::sync::Arc;

use overpane_data::codec::{Content, decode_at};
use overpane_data::{Edit, Error, Node, Tag};
use overpane_dataplane::{Action, LinkSettings, NextHop, RouteKey};

use super::{Context, Reach, over_limit, require};
use crate::wire::{self, fib, ip, learned, links, store, types};

const MAIN_TABLE: u32 = 254;
const MAX_NEXT_HOPS: usize = 256;
const MAX_ADDRESSES: usize = 4096;
/// As on Linux.
const MAX_LINKS: usize = 65_536;
const MAX_LINK_NAME: usize = 15;
/// How many distinct actions are remembered for sharing.
const SHARED_ACTIONS: usize = 4096;
/// What a key costs in the store besides its bytes.
const KEY_OVERHEAD: usize = 32;

impl Context {
    /// The plugin's map as it would be if everything that it has asked for were done.
    fn map(&mut self) -> Result<BTreeMap<&str, &[u8]>, Error> {
        require(self.charter.grants.store, "`store`")?;
        let stored = match &mut self.stored {
            Some(stored) => stored,
            unread => unread.insert((self.charter.host.storage.read(&self.charter.name)).map_err(
                |error| Error::new(Tag::OperationFailed, format!("the store failed: {error}")),
            )?),
        };
        let mut map: BTreeMap<_, _> =
            stored.iter().map(|(key, value)| (key.as_str(), value.as_slice())).collect();
        for (key, value) in self.pending.stored.iter().chain(&self.staged.stored) {
            match value {
                Some(value) => map.insert(key, value),
                None => map.remove(key.as_str()),
            };
        }
        Ok(map)
    }

    fn share(&mut self, action: Action) -> Arc<Action> {
        self.actions.get(&action).cloned().unwrap_or_else(|| {
            if self.actions.len() == SHARED_ACTIONS {
                self.actions.clear();
            }
            let action = Arc::new(action);
            self.actions.insert(action.clone());
            action
        })
    }
}

impl store::Host for Context {
    fn get(&mut self, key: String) -> Result<Option<Vec<u8>>, types::Error> {
        Ok(self.map()?.get(key.as_str()).map(|value| value.to_vec()))
    }

    fn set(&mut self, key: String, value: Option<Vec<u8>>) -> Result<(), types::Error> {
        self.may(Reach::Effects)?;
        let limit = self.charter.limits.storage;
        let mut map = self.map()?;
        match &value {
            Some(value) => drop(map.insert(&key, value)),
            None if map.contains_key(key.as_str()) => {}
            None => return Ok(()),
        }
        let size: usize =
            map.iter().map(|(key, value)| KEY_OVERHEAD + key.len() + value.len()).sum();
        if value.is_some() && size > limit << 10 {
            return Err(over_limit(format_args!("{limit} KiB of storage")).into());
        }
        let is_older = self.pending.stored.contains_key(&key)
            || self.stored.as_ref().is_some_and(|stored| stored.contains_key(&key));
        match value.is_some() || is_older {
            true => self.staged.stored.insert(key, value),
            false => self.staged.stored.remove(&key),
        };
        Ok(())
    }

    fn keys(&mut self) -> Result<Vec<String>, types::Error> {
        Ok(self.map()?.into_keys().map(str::to_owned).collect())
    }
}

impl learned::Host for Context {
    fn set(&mut self, nodes: Vec<(types::Path, String)>) -> Result<(), types::Error> {
        self.may(Reach::Effects)?;
        require(self.charter.grants.learn, "`learn`")?;
        let views = self.views()?;
        let (model, mut tree) = (views.model().clone(), Node::root());
        let is_own = |id: overpane_schema::NodeId| {
            model[id].config && self.charter.handles(&views.layout, id)
        };
        for (path, json) in nodes {
            let path = wire::lift_path(&model, &path)?;
            let node = decode_at(&model, &path, &json, Content::Config)?;
            require(node.all(&is_own), format_args!("learning {}", path.display(&model)))?;
            Edit::new(path, overpane_data::Action::Merge(node)).apply(&model, &mut tree)?;
        }
        self.staged.learned = Some((model, tree));
        Ok(())
    }
}

impl fib::Host for Context {
    fn simulated(&mut self) -> bool {
        self.charter.host.dataplane.fib.is_simulated()
    }

    fn table(&mut self, name: String) -> Option<u32> {
        let tables = &self.charter.grants.fib_table;
        let named = tables.iter().find(|table| table.name.contains(&name));
        named
            .or_else(|| tables.iter().find(|table| table.id == MAIN_TABLE && name == "main"))
            .map(|table| table.id)
    }

    fn set(
        &mut self,
        table: u32,
        prefix: ip::Prefix,
        action: Option<fib::Action>,
    ) -> Result<(), types::Error> {
        self.may(Reach::Effects)?;
        require(
            self.charter.grants.fib_table.iter().any(|granted| granted.id == table),
            format_args!("`fib` table {table}"),
        )?;
        // Replacing every route is within the limit; what they come to is checked at the end.
        let limit = self.charter.limits.routes;
        if self.staged.routes.len() + self.pending.routes.len() > 2 * limit {
            return Err(over_limit(format_args!("{limit} routes")).into());
        }
        let key = RouteKey { table, prefix: wire::lift_prefix(prefix)?.network() };
        let action = action.map(lift_action).transpose()?.map(|action| self.share(action));
        self.staged.routes.insert(key, action);
        Ok(())
    }
}

fn lift_action(action: fib::Action) -> Result<Action, Error> {
    let hops = match action {
        fib::Action::Forward(hops) => hops,
        fib::Action::Discard => return Ok(Action::Discard),
        fib::Action::Reject => return Ok(Action::Reject),
        fib::Action::Receive => return Ok(Action::Receive),
    };
    if !(1..=MAX_NEXT_HOPS).contains(&hops.len()) {
        return Err(Error::invalid(format!("a route takes from 1 to {MAX_NEXT_HOPS} next hops")));
    }
    let lift = |hop: fib::NextHop| match &hop.link {
        Some(link) if link.len() > MAX_LINK_NAME || link.contains(char::is_control) => {
            Err(Error::invalid(format!("a link's name has up to {MAX_LINK_NAME} printable bytes")))
        }
        None if hop.gateway.is_none() => {
            Err(Error::invalid("a next hop needs a gateway or a link"))
        }
        _ => Ok(NextHop {
            gateway: hop.gateway.map(wire::lift_address),
            link: hop.link,
            weight: hop.weight,
        }),
    };
    hops.into_iter().map(lift).collect::<Result<_, _>>().map(Action::Forward)
}

impl links::Host for Context {
    fn all(&mut self) -> Result<Vec<links::Link>, types::Error> {
        require(self.charter.grants.reads_links(), "`read-links`")?;
        Ok(self.charter.host.dataplane.links.all().into_iter().map(wire::lower_link).collect())
    }

    fn count(&mut self, name: String) -> Result<Option<links::Counters>, types::Error> {
        require(self.charter.grants.reads_links(), "`read-links`")?;
        Ok(self.charter.host.dataplane.links.counters(&name).map(wire::lower_counters))
    }

    fn set(&mut self, name: String, settings: Option<links::Settings>) -> Result<(), types::Error> {
        self.may(Reach::Effects)?;
        require(self.charter.grants.links, "`links`")?;
        self.charter
            .host
            .dataplane
            .links
            .check(self.charter.name, &name)
            .map_err(|error| Error::invalid(error.to_string()))?;
        if name.len() > MAX_LINK_NAME
            || self.staged.links.len() + self.pending.links.len() >= MAX_LINKS
        {
            return Err(over_limit(format_args!(
                "{MAX_LINKS} links, with names of {MAX_LINK_NAME} bytes"
            ))
            .into());
        }
        let lift = |links::Settings { up, mtu, addresses }| match addresses.len() {
            ..=MAX_ADDRESSES => Ok(LinkSettings {
                up,
                mtu,
                addresses: addresses
                    .into_iter()
                    .map(wire::lift_prefix)
                    .collect::<Result<_, _>>()?,
            }),
            _ => Err(over_limit(format_args!("{MAX_ADDRESSES} addresses on a link"))),
        };
        self.staged.links.insert(name, settings.map(lift).transpose()?);
        Ok(())
    }
}
