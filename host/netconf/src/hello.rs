//! The exchange of capabilities (RFC 6241, 8.1).

use overpane_agent::{SessionId, Snapshot};
use overpane_data::codec::xml::{NETCONF, Reader, escape};
use overpane_data::{Error, charset};
use overpane_schema::Module;

use crate::framing::Framing;

const VERSIONS: [(&str, Framing); 2] = [
    ("urn:ietf:params:netconf:base:1.1", Framing::Chunked),
    ("urn:ietf:params:netconf:base:1.0", Framing::EndMark),
];

const ALWAYS: [&str; 13] = [
    "notification:1.0",
    "interleave:1.0",
    "writable-running:1.0",
    "candidate:1.0",
    "confirmed-commit:1.0",
    "confirmed-commit:1.1",
    "rollback-on-error:1.0",
    "validate:1.0",
    "validate:1.1",
    "xpath:1.0",
    "url:1.0?scheme=file",
    "with-defaults:1.0?basic-mode=explicit&also-supported=report-all,report-all-tagged,trim",
    "with-operational-defaults:1.0",
];

pub(crate) fn capabilities(snapshot: &Snapshot) -> Vec<String> {
    let (model, id) = (snapshot.model(), snapshot.content_id());
    let revision = model
        .module_named("ietf-yang-library")
        .and_then(|id| model[id].revision.as_deref())
        .unwrap_or_default();
    let mut standard = ALWAYS.map(str::to_owned).to_vec();
    standard.extend(snapshot.datastore("startup").ok().map(|_| "startup:1.0".to_owned()));
    standard.push(format!("yang-library:1.0?revision={revision}&module-set-id={id}"));
    standard.push(format!("yang-library:1.1?revision={revision}&content-id={id}"));

    // Modules in YANG 1.1 are announced through the library alone (RFC 7950, 5.6.4).
    let older = snapshot.modules().filter(|module| !module.is_yang_1_1).map(|module: &Module| {
        let deviations: Vec<_> =
            module.deviated_by.iter().map(|&by| model[by].name.as_str()).collect();
        let parameters = [
            ("revision", module.revision.clone().unwrap_or_default()),
            ("features", snapshot.features(module).join(",")),
            ("deviations", deviations.join(",")),
        ];
        let given = parameters
            .iter()
            .filter(|(_, value)| !value.is_empty())
            .map(|(name, value)| format!("&{name}={value}"));
        format!("{}?module={}{}", module.namespace, module.name, given.collect::<String>())
    });
    (VERSIONS.iter().map(|(version, _)| (*version).to_owned()))
        .chain(standard.iter().map(|name| format!("urn:ietf:params:netconf:capability:{name}")))
        .chain(["urn:overpane:capability:ephemeral-datastore:1.0".to_owned()])
        .chain(older)
        .collect()
}

pub(crate) fn ours(snapshot: &Snapshot, session: SessionId) -> String {
    let all: String = capabilities(snapshot)
        .iter()
        .map(|one| format!("<capability>{}</capability>\n", escape(one)))
        .collect();
    format!(
        "<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n<hello xmlns=\"{NETCONF}\"><capabilities>\n{all}</capabilities><session-id>{session}</session-id></hello>"
    )
}

/// The framing of the newest version that the client shares.
pub(crate) fn theirs(bytes: &[u8]) -> Result<Framing, Error> {
    let text = charset::decode(bytes.trim_ascii_start(), None)?;
    let (mut reader, mut offered) = (Reader::new(&text), Vec::new());
    if reader.child()?.is_none_or(|top| top.local_name().into_inner() != "hello") {
        return Err(Error::invalid("the first message must be a <hello>"));
    }
    while let Some(part) = reader.child()? {
        match part.local_name().into_inner() {
            "session-id" => {
                return Err(Error::invalid("a client's <hello> must not have a <session-id>"));
            }
            "capabilities" => {
                while reader.child()?.is_some() {
                    offered.extend(reader.text()?);
                }
            }
            _ => reader.skip(&part)?,
        }
    }
    let shared = VERSIONS.iter().find(|(version, _)| {
        offered.iter().any(|one| one.trim_ascii().split('?').next() == Some(version))
    });
    shared
        .map(|(_, framing)| *framing)
        .ok_or_else(|| Error::invalid("the <hello> offers neither base:1.0 nor base:1.1"))
}
