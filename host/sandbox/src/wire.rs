//! Version 1.0.0 of the WIT, and conversions between its types and the agent's.
//!
//! A later version gets a folder in `wit/` and a module like this one beside it, and
//! [`SUPPORTED`] keeps every version that was ever released.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use overpane_data::{Error, Key, Model, Path, Step, Tag, Value};
use overpane_dataplane::{Counters, Counts, Link, LinkKind, Prefix, Refusal};
use overpane_schema::NodeId;

/// The versions of the WIT that this host can run.
pub(crate) const SUPPORTED: [&str; 1] = ["1.0.0"];

#[allow(unreachable_pub)]
mod generated {
    wasmtime::component::bindgen!({
        path: "../../wit/1.0.0",
        imports: {
            "overpane:plugin/net.[static]connection.open": async,
            "overpane:plugin/net.[method]connection.read": async,
            "overpane:plugin/net.[method]connection.write": async,
        },
        exports: { default: async },
        with: { "overpane:plugin/net.connection": crate::guest::Connection },
    });
}

pub(crate) use generated::exports::overpane::plugin::handler;
pub(crate) use generated::overpane::plugin::{fib, host, ip, learned, links, net, store, types};
pub(crate) use generated::{Plugin as World, PluginPre as WorldPre};

/// The longest text that a plugin can put in an error.
const MAX_TEXT: usize = 2048;

pub(crate) fn name(model: &Model, id: NodeId) -> String {
    match model.changes_module(id) {
        true => format!("{}:{}", model[model[id].module].name, model[id].name),
        false => model[id].name.to_string(),
    }
}

pub(crate) fn lower_key(key: Option<&Key>) -> Vec<types::Key> {
    let lower = |value: &Value| match *value {
        Value::Int(number) | Value::Int64(number) => types::Key::Int(number),
        Value::Uint64(number) => types::Key::Uint(number),
        Value::Bool(truth) => types::Key::Boolean(truth),
        _ => types::Key::Text(value.to_string()),
    };
    key.map(Key::values).unwrap_or_default().iter().map(lower).collect()
}

pub(crate) fn lower_path(model: &Model, path: &Path) -> types::Path {
    path.iter()
        .map(|step| types::Step { name: name(model, step.id), keys: lower_key(step.key.as_ref()) })
        .collect()
}

pub(crate) fn lift_key(model: &Model, list: NodeId, keys: &[types::Key]) -> Result<Key, Error> {
    let text = |key: &types::Key| match key {
        types::Key::Text(text) => text.clone(),
        types::Key::Int(number) => number.to_string(),
        types::Key::Uint(number) => number.to_string(),
        types::Key::Boolean(truth) => truth.to_string(),
    };
    model.parse_key(list, &keys.iter().map(text).collect::<Vec<_>>())
}

/// Only the last step may be a whole list, an operation or a notification.
pub(crate) fn lift_path(model: &Model, steps: &[types::Step]) -> Result<Path, Error> {
    lift_path_under(model, &Path::ROOT, steps)
}

pub(crate) fn lift_path_under(
    model: &Model,
    under: &Path,
    steps: &[types::Step],
) -> Result<Path, Error> {
    let mut path = Path(Vec::with_capacity(under.len() + steps.len()));
    path.extend_from_slice(under);
    for types::Step { name, keys } in steps {
        let parent = path.id();
        if path.last().is_some_and(|last| {
            last.key.is_none() && model[parent].list.is_some() || model[parent].kind.is_message()
        }) {
            return Err(Error::invalid("a path cannot go on from here without keys")
                .at(path.display(model)));
        }
        let (module, local) = match name.split_once(':') {
            Some((module, local)) => (model.module_named(module), local),
            None => (Some(model[parent].module), name.as_str()),
        };
        let id = module.and_then(|module| {
            model.child(parent, module, local).or_else(|| model.message(parent, module, local))
        });
        let id = id.ok_or_else(|| {
            Error::invalid(format!("there is no node {:?} here", shortened(name)))
                .at(path.display(model))
        })?;
        let key = (!keys.is_empty()).then(|| lift_key(model, id, keys)).transpose();
        let key = key.map_err(|error| error.at(path.join(id).display(model)))?;
        path.push(Step { id, key });
    }
    Ok(path)
}

macro_rules! tags {
    ($($tag:ident),*) => {
        fn lift_tag(tag: types::Tag) -> Tag {
            match tag {
                $(types::Tag::$tag => Tag::$tag,)*
            }
        }

        fn lower_tag(tag: Tag) -> types::Tag {
            match tag {
                $(Tag::$tag => types::Tag::$tag,)*
                Tag::UnknownElement => types::Tag::BadElement,
                Tag::MalformedMessage => types::Tag::InvalidValue,
                _ => types::Tag::OperationFailed,
            }
        }
    };
}

tags!(
    InvalidValue,
    MissingElement,
    BadElement,
    DataExists,
    DataMissing,
    InUse,
    TooBig,
    AccessDenied,
    ResourceDenied,
    OperationNotSupported,
    OperationFailed
);

fn shortened(text: &str) -> String {
    text.chars().take(MAX_TEXT).collect()
}

/// Without its path, which the caller has to judge.
pub(crate) fn lift_error(plugin: &str, error: &types::Error) -> Error {
    let lifted = Error::new(lift_tag(error.tag), shortened(&error.message))
        .with_info("overpane-i2rs:plugin", plugin);
    // The app-tags that begin so are the host's word on what became of a plugin.
    match error.app_tag.as_deref().filter(|app_tag| !app_tag.starts_with("plugin-")) {
        Some(app_tag) => lifted.with_app_tag(shortened(app_tag)),
        None => lifted,
    }
}

pub(crate) fn lower_error(error: &Error) -> types::Error {
    let message = error
        .path
        .as_ref()
        .map_or_else(|| error.message.clone(), |path| format!("{path}: {}", error.message));
    types::Error { tag: lower_tag(error.tag), app_tag: error.app_tag.clone(), path: None, message }
}

impl From<Error> for types::Error {
    fn from(error: Error) -> Self {
        lower_error(&error)
    }
}

pub(crate) fn lift_address(address: ip::Address) -> IpAddr {
    match address {
        ip::Address::V4(bits) => Ipv4Addr::from_bits(bits).into(),
        ip::Address::V6((high, low)) => {
            Ipv6Addr::from_bits(u128::from(high) << 64 | u128::from(low)).into()
        }
    }
}

pub(crate) fn lift_prefix(prefix: ip::Prefix) -> Result<Prefix, Error> {
    Prefix::new(lift_address(prefix.address), prefix.length)
        .ok_or_else(|| Error::invalid(format!("{} is too long for a prefix", prefix.length)))
}

pub(crate) fn lower_prefix(prefix: Prefix) -> ip::Prefix {
    let (address, length) = prefix.parts();
    let address = match address {
        IpAddr::V4(address) => ip::Address::V4(address.to_bits()),
        IpAddr::V6(address) => {
            ip::Address::V6(((address.to_bits() >> 64) as u64, address.to_bits() as u64))
        }
    };
    ip::Prefix { address, length }
}

pub(crate) fn lower_refusal((key, reason): &Refusal) -> fib::Refusal {
    fib::Refusal { table: key.table, prefix: lower_prefix(key.prefix), reason: reason.to_string() }
}

pub(crate) fn lower_link(link: Link) -> links::Link {
    let Link { name, index, kind, up, running, mtu, hardware_address, addresses, foreign } = link;
    let kind = match kind {
        LinkKind::Ethernet => links::Kind::Ethernet,
        LinkKind::Loopback => links::Kind::Loopback,
        LinkKind::Other => links::Kind::Other,
    };
    let [addresses, foreign] =
        [addresses, foreign].map(|all| all.into_iter().map(lower_prefix).collect());
    links::Link { name, index, kind, up, running, mtu, hardware_address, addresses, foreign }
}

pub(crate) fn lower_counters(Counters { received, multicast, sent }: Counters) -> links::Counters {
    let [received, sent] = [received, sent].map(|Counts { bytes, packets, errors, drops }| {
        links::Counts { bytes, packets, errors, drops }
    });
    links::Counters { received, multicast, sent }
}
