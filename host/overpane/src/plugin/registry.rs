//! `plugin push` and `plugin pull`. A plugin is an OCI artifact of one `application/wasm` layer.

use std::net::IpAddr;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use oci_client::client::{
    Certificate, CertificateEncoding, ClientConfig, ClientProtocol, Config, ImageLayer,
};
use oci_client::manifest::OciImageManifest;
use oci_client::secrets::RegistryAuth;
use oci_client::{Client, Reference};
use overpane_package::{Package, digest, write_if_changed};
use serde_json::json;

use super::author::read_package;

const LAYER: &str = "application/wasm";
const CONFIG: &str = "application/vnd.wasm.config.v0+json";
const PATIENCE: Duration = Duration::from_secs(60);

#[derive(clap::Args)]
#[command(
    after_help = "For a registry that wants a login, set OVERPANE_REGISTRY_USER and OVERPANE_REGISTRY_PASSWORD."
)]
pub(crate) struct Location {
    /// HOST/NAME:TAG, or to pull also HOST/NAME@sha256:DIGEST
    reference: String,
    /// Use HTTP without TLS, as is done on loopback unless there is a --ca
    #[arg(long, conflicts_with = "ca")]
    plain_http: bool,
    /// A PEM certificate to trust for the registry, besides the system's
    #[arg(long, value_name = "FILE")]
    ca: Option<PathBuf>,
}

impl Location {
    fn open(&self) -> Result<(Client, Reference, RegistryAuth)> {
        let text = self.reference.strip_prefix("oci://").unwrap_or(&self.reference);
        let wrong = || {
            format!(
                "{text:?} is not a reference; write it as HOST/NAME:TAG, with the name in lower case"
            )
        };
        let reference: Reference = text.parse().ok().with_context(wrong)?;
        // With no host, other tools assume a public registry. Plugins are not sent there by a slip.
        ensure!(text.starts_with(&format!("{}/", reference.registry())), wrong());
        let host =
            reference.registry().rsplit_once(':').map_or(reference.registry(), |(host, _)| host);
        let is_loopback =
            host == "localhost" || host.parse().is_ok_and(|address: IpAddr| address.is_loopback());
        let authority = self.ca.iter().map(|file| {
            Ok(Certificate { encoding: CertificateEncoding::Pem, data: crate::folder::read(file)? })
        });
        let config = ClientConfig {
            protocol: if self.plain_http || is_loopback && self.ca.is_none() {
                ClientProtocol::Http
            } else {
                ClientProtocol::Https
            },
            extra_root_certificates: authority.collect::<Result<_>>()?,
            connect_timeout: Some(PATIENCE),
            read_timeout: Some(PATIENCE),
            use_monolithic_push: true,
            ..ClientConfig::default()
        };
        let login = match ["OVERPANE_REGISTRY_USER", "OVERPANE_REGISTRY_PASSWORD"]
            .map(|name| std::env::var(name).ok())
        {
            [Some(user), Some(password)] => RegistryAuth::Basic(user, password),
            [None, None] => RegistryAuth::Anonymous,
            _ => {
                bail!("set both OVERPANE_REGISTRY_USER and OVERPANE_REGISTRY_PASSWORD, or neither")
            }
        };
        Ok((Client::try_from(config)?, reference, login))
    }
}

pub(super) fn push(file: &Path, location: &Location) -> Result<()> {
    let package = read_package(file)?;
    let (client, reference, login) = location.open()?;
    ensure!(
        reference.digest().is_none(),
        "push to a tag, as HOST/NAME:TAG; the digest is printed afterwards"
    );
    let about = json!({"architecture": "wasm", "os": "wasip2", "layerDigests": [format!("sha256:{}", digest(&package.bytes))]});
    let (layers, config) = (
        [ImageLayer::new(package.bytes.to_vec(), LAYER.into(), None)],
        Config::new(about.to_string(), CONFIG.into(), None),
    );
    let notes = [("title", &package.manifest.name), ("version", &package.manifest.version)];
    let notes = notes.map(|(key, text)| (format!("org.opencontainers.image.{key}"), text.clone()));
    let manifest = OciImageManifest::build(&layers, &config, Some(notes.into()));
    let pushed = crate::serve::runtime()?.block_on(async {
        client.push(&reference, &layers, config, &login, Some(manifest)).await?;
        client.fetch_manifest_digest(&reference, &login).await
    });
    let digest = pushed.with_context(|| format!("cannot push to {reference}"))?;
    println!("Pushed {}/{}@{digest}", reference.registry(), reference.repository());
    Ok(())
}

pub(super) fn pull(location: &Location, output: Option<PathBuf>) -> Result<()> {
    let (client, reference, login) = location.open()?;
    let pulled = crate::serve::runtime()?.block_on(client.pull(&reference, &login, vec![LAYER]));
    let layers = pulled.with_context(|| format!("cannot pull {reference}"))?.layers;
    let [layer] = <[_; 1]>::try_from(layers)
        .map_err(|layers| anyhow!("{reference} is not a plugin: it has {} layers", layers.len()))?;
    let package = Package::read(layer.data[..].into()).with_context(|| reference.to_string())?;
    let file = output.unwrap_or_else(|| format!("{}.wasm", package.manifest.name).into());
    write_if_changed(&file, &package.bytes)?;
    let signer = package
        .signer
        .as_ref()
        .map_or("not signed".to_owned(), |signer| format!("signed by {signer}"));
    println!(
        "Wrote {}: {} {}, {signer}",
        file.display(),
        package.manifest.name,
        package.manifest.version
    );
    Ok(())
}
