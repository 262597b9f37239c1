//! Shows the forwarding tables as `/overpane-agent:fib`.

use std::sync::Arc;

use overpane_agent::{Service, Snapshot};
use overpane_data::Path;
use overpane_dataplane::{Action, Dataplane, NextHop, Prefix};
use serde_json::{Value, json};

pub(crate) struct FibState(pub(crate) Arc<Dataplane>);

impl Service for FibState {
    fn serves(&self) -> &[&'static str] {
        &["/overpane-agent:fib"]
    }

    fn state(&self, snapshot: &Snapshot, path: &Path) -> Value {
        let (fib, model) = (&self.0.fib, snapshot.model());
        let list = model.find("/overpane-agent:fib/table/route");
        let with_routes = list
            .is_some_and(|list| model.contains(path.id(), list) || model.contains(list, path.id()));
        let only = path.iter().find(|step| Some(step.id) == list).and_then(|step| {
            let text = step.key.as_ref()?.values()[0].to_string();
            let (address, length) = text.split_once('/')?;
            Prefix::new(address.parse().ok()?, length.parse().ok()?)
        });
        let table = |(id, count): (u32, usize)| {
            let routes = if with_routes { fib.routes(id, only) } else { Vec::new() };
            let routes: Value =
                routes.iter().map(|(prefix, action)| route(*prefix, action)).collect();
            let mut table = json!({"id": id, "route-count": count.to_string()});
            table["route"] = routes;
            table
        };
        let mut state = json!({"overpane-agent:fib": {"operations": fib.operations().to_string()}});
        state["overpane-agent:fib"]["table"] = fib.tables().into_iter().map(table).collect();
        state
    }
}

fn route(prefix: Prefix, action: &Action) -> Value {
    let (name, hops) = match action {
        Action::Forward(hops) => ("forward", &hops[..]),
        Action::Discard => ("discard", &[][..]),
        Action::Reject => ("reject", &[][..]),
        Action::Receive => ("receive", &[][..]),
    };
    let hop = |hop: &NextHop| {
        let members = [
            ("address", hop.gateway.map(|gateway| gateway.to_string())),
            ("interface", hop.link.clone()),
        ];
        let members =
            members.into_iter().filter_map(|(name, text)| Some((name, Value::from(text?))));
        members.chain([("weight", hop.weight.into())]).collect::<Value>()
    };
    json!({"prefix": prefix.to_string(), "action": name, "next-hop": hops.iter().map(hop).collect::<Value>()})
}
