//! The RPCs. They write the ephemeral datastore as the caller, and answer route by route.

use std::collections::BTreeMap;

use overpane_sdk::model::{At, from_json};
use overpane_sdk::serde::Deserialize;
use overpane_sdk::serde_json::{self, value::RawValue};
use overpane_sdk::{Datastore, EditFailure, Edits, Error, Reply, Responder, Result, Tag, View};

use crate::model::{
    FailedRoutes, FailureDetail, Nexthop, NexthopList, NhAddInput, NhAddOutput, NhDeleteInput,
    NhDeleteOutput, RibAddInput, RibAddOutput, RibDeleteInput, RibDeleteOutput, RibList,
    RouteAddOutput, RouteDeleteInput, RouteDeleteOutput, RouteList, RouteUpdateInput,
    RouteUpdateOutput, UpdateParameters, at,
};
use crate::rib::Rib;
use crate::spec::{Spec, recast};

/// Why a route failed. RFC 8431 has the first three.
#[derive(Clone, Copy)]
enum Code {
    Repeat = 1,
    Missing = 2,
    Malformed = 3,
    Outranked = 4,
    NoSuchRib = 5,
    Other = 6,
}

impl Code {
    fn of(error: &Error) -> Self {
        match error.tag() {
            Tag::DataExists => Self::Repeat,
            Tag::DataMissing if error.app_tag().is_none() => Self::Missing,
            Tag::InUse => Self::Outranked,
            Tag::AccessDenied | Tag::ResourceDenied | Tag::TooBig | Tag::OperationFailed => {
                Self::Other
            }
            _ => Self::Malformed,
        }
    }
}

fn reason(failures: Vec<EditFailure>) -> Option<String> {
    failures.first().map(|failure| failure.error.message().to_owned())
}

pub(crate) fn rib_add(input: RibAddInput, reply: Responder<RibAddOutput>) -> Result<Reply> {
    let RibAddInput { name, address_family, ip_rpf_check } = input;
    let rib = RibList {
        name: name.clone(),
        address_family,
        ip_rpf_check,
        route_list: Vec::new(),
        nexthop_list: Vec::new(),
    };
    let mut edits = Edits::independent(Datastore::Ephemeral);
    edits.merge(&at::RibList { name }, &rib);
    edits.then(|failures| {
        reply.send(&RibAddOutput { result: failures.is_empty(), reason: reason(failures) })
    })
}

pub(crate) fn rib_delete(
    input: RibDeleteInput,
    reply: Responder<RibDeleteOutput>,
) -> Result<Reply> {
    let mut edits = Edits::independent(Datastore::Ephemeral);
    edits.delete(&at::RibList { name: input.name });
    edits.then(|failures| {
        reply.send(&RibDeleteOutput { result: failures.is_empty(), reason: reason(failures) })
    })
}

/// The input of `route-add`. Each route stays the JSON that it is, which is that of a `route-list`.
#[derive(Deserialize)]
#[serde(crate = "overpane_sdk::serde", rename_all = "kebab-case")]
struct Additions<'j> {
    #[serde(default)]
    return_failure_detail: bool,
    rib_name: String,
    #[serde(borrow, default)]
    routes: BTreeMap<&'j str, Vec<&'j RawValue>>,
}

pub(crate) fn route_add(input: &str, view: &View) -> Result<Reply> {
    let (input, reply): (Additions, _) = (serde_json::from_str(input)?, Responder::NEW);
    let mut batch = Batch::new(input.return_failure_detail, input.rib_name);
    for route in input.routes.into_values().flatten().map(RawValue::get) {
        // The agent writes an entry's key first, so the rest need not be read.
        let index = route
            .strip_prefix(r#"{"route-index":""#)
            .and_then(|rest| rest.split('"').next()?.parse().ok());
        let place = batch.place(
            index.map_or_else(|| from_json(route).map(|route: RouteList| route.route_index), Ok)?,
        );
        batch.edits.add_json(place.path(), route.to_owned());
    }
    batch.run(view, |success_count, failed_count, failure_detail| {
        reply.send(&RouteAddOutput { success_count, failed_count, failure_detail })
    })
}

pub(crate) fn route_delete(
    input: RouteDeleteInput,
    reply: Responder<RouteDeleteOutput>,
    view: &View,
) -> Result<Reply> {
    let mut batch = Batch::new(input.return_failure_detail(), input.rib_name);
    for route in input.routes.into_iter().flat_map(|routes| routes.route_list) {
        let place = batch.place(route.route_index);
        batch.edits.delete(&place);
    }
    batch.run(view, |success_count, failed_count, failure_detail| {
        reply.send(&RouteDeleteOutput { success_count, failed_count, failure_detail })
    })
}

pub(crate) fn route_update(
    rib: Option<&Rib>,
    input: RouteUpdateInput,
    reply: Responder<RouteUpdateOutput>,
    view: &View,
) -> Result<Reply> {
    let mut batch = Batch::new(input.return_failure_detail(), input.rib_name);
    for route in input.input_routes.into_iter().flat_map(|routes| routes.route_list) {
        batch.update(route.route_index, &recast(&route)?, view)?;
    }
    let by_hop =
        input.input_nexthop.as_ref().map(|hop| Spec::read(Some(&recast(hop)?))).transpose()?;
    let by_hop = by_hop.and_then(|spec| rib?.hops.find(&spec));
    let by_attributes =
        input.input_route_attributes.map(|wanted| (wanted.route_preference, wanted.local_only));
    let update = input
        .update_parameters_nexthop
        .as_ref()
        .map(recast)
        .transpose()?
        .or(input.update_parameters)
        .unwrap_or_default();
    for (_, route) in rib
        .iter()
        .filter(|_| by_hop.is_some() || by_attributes.is_some())
        .flat_map(|rib| rib.routes.from(0))
    {
        if by_hop == Some(route.hop) || by_attributes == Some((route.preference, route.local_only))
        {
            batch.update(route.index, &update, view)?;
        }
    }
    batch.run(view, |success_count, failed_count, failure_detail| {
        reply.send(&RouteUpdateOutput { success_count, failed_count, failure_detail })
    })
}

/// The id of a next hop like this one, and whether it may be shared.
fn equal_to(rib: Option<&Rib>, hop: &Nexthop) -> impl Iterator<Item = (u32, bool)> {
    let found = Spec::read(Some(hop)).ok().and_then(|spec| rib?.hops.find(&spec));
    rib.into_iter()
        .flat_map(|rib| &rib.hops.named)
        .filter(move |(_, named)| Some(named.hop) == found)
        .map(|(&id, named)| (id, named.is_shared))
}

pub(crate) fn nh_add(
    rib: Option<&Rib>,
    input: NhAddInput,
    reply: Responder<NhAddOutput>,
    view: &View,
) -> Result<Reply> {
    let (hop, rib_list_name) = (Nexthop { nexthop_id: None, ..recast(&input)? }, input.rib_name);
    let fault = match view.get(&at::RibList { name: rib_list_name.clone() })? {
        Some(_) => Spec::read(Some(&hop)).err().map(|error| error.message().to_owned()),
        None => Some(format!("there is no RIB {rib_list_name}")),
    };
    if fault.is_some() {
        return reply.send(&NhAddOutput { result: false, reason: fault, nexthop_id: None });
    }
    let shared = equal_to(rib, &hop)
        .find(|&(_, is_shared)| is_shared && hop.sharing_flag == Some(true))
        .map(|(id, _)| id);
    let is_free = |id: &u32| rib.is_none_or(|rib| !rib.hops.named.contains_key(id));
    let after_last = rib.and_then(|rib| rib.hops.named.keys().next_back()?.checked_add(1));
    let id = input
        .nexthop_id
        .or(shared)
        .or(after_last)
        .or_else(|| (1..).find(is_free))
        .unwrap_or_default();
    let mut edits = Edits::independent(Datastore::Ephemeral);
    edits.replace(
        &at::NexthopList { rib_list_name, nexthop_member_id: id },
        &NexthopList { nexthop_member_id: id, nexthop: Some(recast(&hop)?) },
    );
    edits.then(move |failures| {
        reply.send(&NhAddOutput {
            result: failures.is_empty(),
            nexthop_id: failures.is_empty().then_some(id),
            reason: reason(failures),
        })
    })
}

pub(crate) fn nh_delete(
    rib: Option<&Rib>,
    input: NhDeleteInput,
    reply: Responder<NhDeleteOutput>,
) -> Result<Reply> {
    let hop: Nexthop = recast(&input)?;
    let Some(nexthop_member_id) = hop.nexthop_id.or_else(|| Some(equal_to(rib, &hop).next()?.0))
    else {
        return reply.send(&NhDeleteOutput {
            result: false,
            reason: Some("the RIB has no such next hop".to_owned()),
        });
    };
    let mut edits = Edits::independent(Datastore::Ephemeral);
    edits.delete(&at::NexthopList { rib_list_name: input.rib_name, nexthop_member_id });
    edits.then(|failures| {
        reply.send(&NhDeleteOutput { result: failures.is_empty(), reason: reason(failures) })
    })
}

/// One edit for each of some routes of a RIB.
struct Batch {
    rib: String,
    with_detail: bool,
    indexes: Vec<u64>,
    edits: Edits,
}

impl Batch {
    fn new(with_detail: bool, rib: String) -> Self {
        Self {
            rib,
            with_detail,
            indexes: Vec::new(),
            edits: Edits::independent(Datastore::Ephemeral),
        }
    }

    fn place(&mut self, route_index: u64) -> at::RouteList {
        self.indexes.push(route_index);
        at::RouteList { rib_list_name: self.rib.clone(), route_index }
    }

    /// A local route is updated by laying a changed copy over it.
    fn update(&mut self, route_index: u64, update: &UpdateParameters, view: &View) -> Result<()> {
        let place = self.place(route_index);
        let Some(mut route) = view.get(&place)? else {
            // This fails as missing, in its place among the others.
            self.edits.delete(&place);
            return Ok(());
        };
        route.nexthop = update.updated_nexthop.as_ref().map(recast).transpose()?.or(route.nexthop);
        route.route_attributes =
            update.updated_route_attr.as_ref().map_or(Ok(route.route_attributes), recast)?;
        self.edits.replace(&place, &route);
        Ok(())
    }

    fn run(
        self,
        view: &View,
        send: impl FnOnce(u32, u32, Option<FailureDetail>) -> Result<Reply> + 'static,
    ) -> Result<Reply> {
        let Self { rib, with_detail, indexes, edits } = self;
        let count = indexes.len();
        let answer = move |failed: Vec<(usize, Code)>| {
            // The model gives the index only 32 bits here. A greater one is counted and not listed.
            let listed = failed.iter().filter_map(|&(at, code)| {
                Some(FailedRoutes {
                    route_index: indexes[at].try_into().ok()?,
                    error_code: Some(code as u32),
                })
            });
            let detail = with_detail.then(|| FailureDetail { failed_routes: listed.collect() });
            send((count - failed.len()) as u32, failed.len() as u32, detail)
        };
        match view.get(&at::RibList { name: rib })? {
            Some(_) => edits.then(|failures| {
                answer(
                    failures
                        .iter()
                        .map(|failure| (failure.index, Code::of(&failure.error)))
                        .collect(),
                )
            }),
            None => answer((0..count).map(|at| (at, Code::NoSuchRib)).collect()),
        }
    }
}
