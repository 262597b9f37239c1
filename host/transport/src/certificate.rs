//! Reads from a certificate what can name a client (RFC 7589, section 7).

use std::net::Ipv4Addr;

use overpane_agent::{AltName, Certificate};
use sha2::{Digest, Sha224, Sha256, Sha384, Sha512};
use x509_parser::extensions::GeneralName;

fn hex(bytes: &[u8], separator: &str) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect::<Vec<_>>().join(separator)
}

/// The first octet is the number that TLS has for the hash (RFC 7407).
fn fingerprint_by<D: Digest>(number: u8, der: &[u8]) -> String {
    hex(&[&[number], &D::digest(der)[..]].concat(), ":")
}

/// A certificate's SHA-256 fingerprint, as configuration has it.
pub fn fingerprint(der: &[u8]) -> String {
    fingerprint_by::<Sha256>(4, der)
}

/// When a certificate stops being valid.
pub fn expiry(der: &[u8]) -> Option<jiff::Timestamp> {
    jiff::Timestamp::from_second(
        x509_parser::parse_x509_certificate(der).ok()?.1.validity().not_after.timestamp(),
    )
    .ok()
}

pub(crate) fn fingerprints(der: &[u8]) -> Vec<String> {
    vec![
        fingerprint_by::<Sha224>(3, der),
        fingerprint(der),
        fingerprint_by::<Sha384>(5, der),
        fingerprint_by::<Sha512>(6, der),
    ]
}

pub(crate) fn read(der: &[u8], authorities: Vec<String>) -> Option<Certificate> {
    let (_, parsed) = x509_parser::parse_x509_certificate(der).ok()?;
    let others = parsed.subject_alternative_name().ok()?;
    let alt_names = others.iter().flat_map(|others| &others.value.general_names).filter_map(
        |name| match name {
            GeneralName::RFC822Name(address) => {
                let (user, host) = address.rsplit_once('@')?;
                Some((AltName::Email, format!("{user}@{}", host.to_ascii_lowercase())))
            }
            GeneralName::DNSName(name) => Some((AltName::Dns, name.to_ascii_lowercase())),
            GeneralName::IPAddress(octets) => Some((
                AltName::Ip,
                <[u8; 4]>::try_from(*octets)
                    .map_or_else(|_| hex(octets, ""), |four| Ipv4Addr::from(four).to_string()),
            )),
            _ => None,
        },
    );
    let common_name =
        parsed.subject().iter_common_name().find_map(|name| name.as_str().ok()).map(str::to_owned);
    Some(Certificate {
        fingerprints: fingerprints(der),
        authorities,
        common_name,
        alt_names: alt_names.collect(),
    })
}
