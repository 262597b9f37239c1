//! The RPCs. They write the ephemeral datastore as the caller, and answer route by route.

use overpane_sdk::{Datastore, EditFailure, Edits, Error, Reply, Responder, Result, Tag, View};

use crate::model::{
    FailedRoutes, FailureDetail, RibAddInput, RibAddOutput, RibDeleteInput, RibDeleteOutput,
    RibList, RouteAddInput, RouteAddOutput, RouteDeleteInput, RouteDeleteOutput, RouteList, at,
};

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

pub(crate) fn route_add(
    input: RouteAddInput,
    reply: Responder<RouteAddOutput>,
    view: &View,
) -> Result<Reply> {
    let mut batch = Batch::new(input.return_failure_detail(), input.rib_name);
    for route in input.routes.into_iter().flat_map(|routes| routes.route_list) {
        let place = batch.place(route.route_index);
        let route = RouteList {
            route_index: route.route_index,
            r#match: route.r#match,
            nexthop: route.nexthop,
            route_attributes: route.route_attributes,
            ..RouteList::default()
        };
        batch.edits.add(&place, &route);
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
