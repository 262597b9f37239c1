//! What a bootstrap server conveys (RFC 8572, sections 3.1 and 6).

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use overpane_data::codec::xml::{Item, Reader};
use overpane_transport::{Broken, Certificates};
use serde::Deserialize;
use serde_json::{Map, Value};
use x509_parser::asn1_rs::{Any, FromDer};
use x509_parser::certificate::X509Certificate;

const DATA: &str = "1.2.840.113549.1.7.1";
const SIGNED_DATA: &str = "1.2.840.113549.1.7.2";
const CONVEYED: [&str; 3] = [DATA, "1.2.840.113549.1.9.16.1.42", "1.2.840.113549.1.9.16.1.43"];

#[derive(Deserialize)]
pub(super) enum Conveyed {
    #[serde(
        rename = "ietf-sztp-conveyed-info:redirect-information",
        alias = "redirect-information"
    )]
    Redirect {
        #[serde(rename = "bootstrap-server")]
        servers: Vec<Redirect>,
    },
    #[serde(
        rename = "ietf-sztp-conveyed-info:onboarding-information",
        alias = "onboarding-information"
    )]
    Onboarding(Onboarding),
}

#[derive(Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields)]
pub(super) struct Redirect {
    pub(super) address: String,
    pub(super) port: Option<u16>,
    trust_anchor: Option<String>,
}

#[derive(Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields)]
pub(super) struct Onboarding {
    pub(super) boot_image: Option<Map<String, Value>>,
    pub(super) configuration_handling: Option<Handling>,
    pub(super) configuration: Option<String>,
    pub(super) pre_configuration_script: Option<String>,
    pub(super) post_configuration_script: Option<String>,
}

#[derive(Deserialize, Clone, Copy, PartialEq)]
#[serde(rename_all = "lowercase")]
pub(super) enum Handling {
    Merge,
    Replace,
}

pub(super) fn binary(text: &str) -> Result<Vec<u8>, Broken> {
    Ok(STANDARD
        .decode(text.split_ascii_whitespace().collect::<String>())
        .map_err(|error| format!("it is not base64: {error}"))?)
}

/// The values in a run of DER, each with its own bytes.
fn parts(mut der: &[u8]) -> Result<Vec<(Any<'_>, &[u8])>, Broken> {
    let mut found = Vec::new();
    while !der.is_empty() {
        let (rest, part) = Any::from_der(der).map_err(|_| "it is not DER")?;
        found.push((part, &der[..der.len() - rest.len()]));
        der = rest;
    }
    Ok(found)
}

/// The type of a `ContentInfo`, and the inside of its content (RFC 5652, section 3).
fn content(cms: &[u8]) -> Result<(String, &[u8]), Broken> {
    if let [(whole, _)] = &parts(cms)?[..]
        && let [(kind, _), (explicit, _)] = &parts(whole.data)?[..]
        && let ([(content, _)], Ok(kind)) = (&parts(explicit.data)?[..], kind.as_oid())
    {
        return Ok((kind.to_id_string(), content.data));
    }
    Err("it is not a CMS structure".into())
}

impl Conveyed {
    pub(super) fn read(base64: &str) -> Result<Self, Broken> {
        let cms = binary(base64)?;
        let (kind, bytes) = content(&cms)?;
        if !CONVEYED.contains(&kind.as_str()) {
            return Err(format!(
                "its type is {kind}; signed and encrypted information is not supported"
            )
            .into());
        }
        let text = overpane_data::charset::decode(bytes, None)?;
        Ok(match text.trim_start().starts_with('<') {
            true => serde_json::from_value(as_json(&mut Reader::new(&text))?)?,
            false => serde_json::from_str(&text)?,
        })
    }
}

/// The content of the open element, as JSON would have it.
fn as_json(reader: &mut Reader) -> Result<Value, Broken> {
    let (mut members, mut text) = (Map::new(), String::new());
    loop {
        match reader.item()? {
            Item::Text(piece) => text.push_str(&piece),
            Item::End if members.is_empty() && !text.trim().is_empty() => {
                return Ok(text.trim().into());
            }
            Item::End => return Ok(members.into()),
            Item::Start(start) => match (start.local_name().into_inner(), as_json(reader)?) {
                ("bootstrap-server", server) => members
                    .entry("bootstrap-server")
                    .or_insert(Value::Array(Vec::new()))
                    .as_array_mut()
                    .into_iter()
                    .for_each(|all| all.push(server.clone())),
                ("port", Value::String(port)) => {
                    drop(members.insert("port".to_owned(), port.parse::<u16>()?.into()))
                }
                (name, value) => drop(members.insert(name.to_owned(), value)),
            },
        }
    }
}

impl Redirect {
    /// Its trust anchor is a `SignedData` that holds a chain. Only the authority at the end of that
    /// may vouch for the server, and not those above it.
    pub(super) fn authorities(&self) -> Result<Certificates, Broken> {
        let cms = binary(
            self.trust_anchor
                .as_ref()
                .ok_or("the redirect gives no trust anchor, so the server cannot be verified")?,
        )?;
        let (kind, signed) = content(&cms)?;
        let set = parts(signed)?.into_iter().find(|(_, der)| der[0] == 0xa0 && kind == SIGNED_DATA);
        let all = parts(set.ok_or("the trust anchor holds no certificate")?.0.data)?;
        let chain = all.iter().map(|&(_, der)| Ok((X509Certificate::from_der(der)?.1, der)));
        let chain = chain.collect::<Result<Vec<_>, Broken>>()?;
        let last = chain.iter().filter(|(one, der)| {
            chain.iter().all(|(other, theirs)| theirs == der || other.issuer() != one.subject())
        });
        Ok(last.map(|(_, der)| der.to_vec().into()).collect())
    }
}

/// The RESTCONF root that a `host-meta` document names (RFC 8040, 3.1).
pub(super) fn root(host_meta: &[u8]) -> Option<String> {
    let text = overpane_data::charset::decode(host_meta, None).ok()?;
    let mut reader = Reader::new(&text);
    let mut depth = 0;
    loop {
        match reader.item().ok()? {
            Item::Start(start) => {
                let attributes = reader.attributes(&start).ok()?;
                let value =
                    |name| attributes.iter().find(|one| one.name == name).map(|one| &*one.value);
                if value("rel") == Some("restconf") {
                    return Some(value("href")?.trim_end_matches('/').to_owned());
                }
                depth += 1;
            }
            Item::End if depth <= 1 => return None,
            Item::End => depth -= 1,
            Item::Text(_) => {}
        }
    }
}
