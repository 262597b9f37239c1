//! Links and their addresses (RFC 8343 and RFC 8344). It manages only the links that are
//! configured, and reports every link and every foreign address as learned.

mod model;
mod report;

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use model::{Change, Interface, InterfaceType, at};
use overpane_sdk::links::{self, Settings};
use overpane_sdk::model::Origin;
use overpane_sdk::{Error, Handler, Prefix, Result, StateRequest, View};

#[derive(Default)]
struct Wanted {
    /// Its admin state and its MTU, if it is configured.
    link: Option<(bool, Option<u32>)>,
    addresses: BTreeMap<IpAddr, u8>,
}

#[derive(Default)]
struct Interfaces {
    wanted: BTreeMap<String, Wanted>,
    touched: BTreeSet<String>,
    report: report::Report,
}

/// A link has one MTU, where the model has one for each protocol.
fn mtu(interface: &Interface) -> Result<Option<u32>> {
    match (
        interface.ipv4.as_ref().and_then(|v4| v4.mtu).map(u32::from),
        interface.ipv6.as_ref().and_then(|v6| v6.mtu),
    ) {
        (Some(v4), Some(v6)) if v4 != v6 => Err(Error::invalid_value(
            "ipv4/mtu and ipv6/mtu both set the link's MTU, so they must be equal",
        )),
        (v4, v6) => Ok(v4.or(v6)),
    }
}

impl Interfaces {
    fn touch(&mut self, name: String) -> &mut Wanted {
        self.touched.insert(name.clone());
        self.wanted.entry(name).or_default()
    }

    fn address(
        &mut self,
        name: String,
        ip: &str,
        length: Option<u8>,
        origin: Origin,
    ) -> Result<()> {
        let ip = ip.parse().map_err(|_| Error::invalid_value(format!("{ip} is not an address")))?;
        let addresses = &mut self.touch(name).addresses;
        addresses.remove(&ip);
        addresses.extend(length.filter(|_| origin != Origin::Learned).map(|length| (ip, length)));
        Ok(())
    }
}

impl Handler for Interfaces {
    type Change = Change;

    fn validate(&self, change: &Change, _: &View) -> Result<()> {
        let Change::Interface { new: Some(interface), source, old, .. } = change else {
            return Ok(());
        };
        let actual =
            links::all()?.iter().find(|link| link.name == interface.name).map(report::type_of);
        let is_chosen = source.origin != Origin::Learned
            && old.as_ref().is_none_or(|old| old.r#type != interface.r#type)
            && self.report.is_active();
        match actual.filter(|actual| *actual != interface.r#type && *actual != InterfaceType::Other)
        {
            Some(actual) if is_chosen => Err(Error::invalid_value(format!(
                "{} is of the type {}",
                interface.name,
                actual.as_str()
            ))),
            _ => mtu(interface).map(drop),
        }
    }

    fn apply(&mut self, change: Change, _: &View) -> Result<()> {
        match change {
            Change::Interface { at, new, source, .. } => {
                let configured = new.filter(|_| source.origin != Origin::Learned);
                self.touch(at.name).link = configured
                    .map(|new| Ok::<_, Error>((new.enabled(), mtu(&new)?)))
                    .transpose()?;
                Ok(())
            }
            Change::Address { at, new, source, .. } => self.address(
                at.interface_name,
                &at.ip,
                new.and_then(|new| new.prefix_length),
                source.origin,
            ),
            Change::Ipv6Address { at, new, source, .. } => self.address(
                at.interface_name,
                &at.ip,
                new.map(|new| new.prefix_length),
                source.origin,
            ),
            Change::Interfaces { .. } => Ok(()),
        }
    }

    fn applied(&mut self, _: &View) -> Result<()> {
        for name in std::mem::take(&mut self.touched) {
            let Some(Wanted { link, addresses }) = self
                .wanted
                .get(&name)
                .filter(|wanted| wanted.link.is_some() || !wanted.addresses.is_empty())
            else {
                self.wanted.remove(&name);
                links::release(&name)?;
                continue;
            };
            let addresses =
                addresses.iter().map(|(&address, &length)| Prefix { address, length }).collect();
            links::configure(
                &name,
                &Settings {
                    up: link.map(|(up, _)| up),
                    mtu: link.and_then(|(_, mtu)| mtu),
                    addresses,
                },
            )?;
        }
        Ok(())
    }

    fn activate(&mut self, view: &View) -> Result<()> {
        self.links_changed(view)
    }

    fn links_changed(&mut self, _: &View) -> Result<()> {
        self.report.learn(&links::all()?)
    }

    fn state(&self, request: &mut StateRequest, _: &View) -> Result<()> {
        let (only, links) = (request.only::<at::Interface>().map(|at| at.name), links::all()?);
        let names: BTreeSet<_> =
            self.wanted.keys().chain(links.iter().map(|link| &link.name)).collect();
        let mut asked =
            names.into_iter().filter(|name| only.as_ref().is_none_or(|only| only == *name));
        asked.try_for_each(|name| {
            self.report.state(name, links.iter().find(|link| link.name == *name), request)
        })
    }
}

overpane_sdk::export!(Interfaces);
