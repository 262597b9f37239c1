//! The layout of a package.
//!
//! After the component's own sections come one `overpane:yang/FILE` for each YANG file, then
//! `overpane:manifest`, then perhaps `overpane:signature`. The manifest is last so that a file that
//! was cut short is never taken for a whole one.

use std::sync::Arc;

use overpane_schema::{ModuleSet, Source};
use sha2::{Digest, Sha256};
use wasm_encoder::{ComponentSection, CustomSection};
use wasmparser::{BinaryReader, ComponentExportSectionReader, Parser};

use crate::{Error, Manifest, Signer, signature, text, yang_source};

/// The version of the WIT that this release builds plugins for.
const WIT_VERSION: &str = "1.0.0";

const OURS: &str = "overpane:";
const YANG: &str = "overpane:yang/";
const MANIFEST: &str = "overpane:manifest";
pub(crate) const SIGNATURE: &str = "overpane:signature";
const HANDLER: &str = "overpane:plugin/handler@";

const HEADER_LENGTH: usize = 8;
const CUSTOM_SECTION: u8 = 0;
const EXPORT_SECTION: u8 = 11;

/// A plugin, read and checked.
#[derive(Debug, Clone)]
pub struct Package {
    /// The whole file.
    pub bytes: Arc<[u8]>,
    /// Its manifest.
    pub manifest: Manifest,
    /// Its YANG.
    pub sources: Vec<Source>,
    /// The version of the WIT that it was built for.
    pub wit_version: String,
    /// Who signed it. The signature has been verified, but not whether the key is trusted.
    pub signer: Option<Signer>,
}

/// The SHA-256 of some bytes, in hexadecimal.
pub fn digest(bytes: &[u8]) -> String {
    Sha256::digest(bytes).iter().map(|byte| format!("{byte:02x}")).collect()
}

pub(crate) struct Section<'b> {
    id: u8,
    /// Empty unless it is a custom section.
    pub(crate) name: &'b str,
    pub(crate) content: &'b [u8],
    /// Where it begins and ends in the file.
    pub(crate) span: std::ops::Range<usize>,
}

/// The top-level sections of a component.
pub(crate) fn sections(bytes: &[u8]) -> Result<Vec<Section<'_>>, Error> {
    if Parser::is_core_wasm(bytes) {
        return Err(Error::Component(
            "this is a core WebAssembly module, not a component; build it with `overpane plugin build`, \
             or convert it with `wasm-tools component new` and run `overpane plugin pack`"
                .to_owned(),
        ));
    }
    if !Parser::is_component(bytes) {
        return Err(Error::Component("this is not a WebAssembly component".to_owned()));
    }
    let mut reader = BinaryReader::new(&bytes[HEADER_LENGTH..], HEADER_LENGTH);
    let mut next = || {
        if reader.eof() {
            return Ok(None);
        }
        let (start, id) = (reader.original_position(), reader.read_u8()?);
        let mut body = reader.read_reader()?;
        let name = if id == CUSTOM_SECTION { body.read_string()? } else { "" };
        let content = body.read_bytes(body.bytes_remaining())?;
        Ok(Some(Section { id, name, content, span: start..reader.original_position() }))
    };
    std::iter::from_fn(|| next().transpose())
        .collect::<Result<_, wasmparser::BinaryReaderError>>()
        .map_err(|error| Error::Component(format!("the file is damaged or cut short: {error}")))
}

pub(crate) fn append(bytes: &mut Vec<u8>, name: &str, content: &[u8]) {
    CustomSection { name: name.into(), data: content.into() }.append_to_component(bytes);
}

/// The component without the sections of a package.
fn code(bytes: &[u8]) -> Result<Vec<u8>, Error> {
    let kept = sections(bytes)?.into_iter().filter(|section| !section.name.starts_with(OURS));
    let spans = std::iter::once(0..HEADER_LENGTH).chain(kept.map(|section| section.span));
    Ok(spans.map(|span| &bytes[span]).collect::<Vec<_>>().concat())
}

impl Package {
    /// Puts a manifest and YANG files into a component, in place of any that it has.
    pub fn pack(component: &[u8], manifest: &str, sources: &[Source]) -> Result<Self, Error> {
        let mut bytes = code(component)?;
        for source in sources {
            let file = source.file.rsplit('/').next().unwrap_or_default();
            append(&mut bytes, &format!("{YANG}{file}"), source.text.as_bytes());
        }
        append(&mut bytes, MANIFEST, manifest.as_bytes());
        Self::read(bytes.into())
    }

    /// Reads a package, and verifies its signature if it has one.
    pub fn read(bytes: Arc<[u8]>) -> Result<Self, Error> {
        let sections = sections(&bytes)?;
        let signer = signature::verify(&bytes, &sections)?;
        let manifest =
            sections.iter().rfind(|section| section.name == MANIFEST).ok_or_else(|| {
                Error::Component(
                    "the component has no manifest; add one with `overpane plugin pack`".to_owned(),
                )
            })?;
        let manifest = Manifest::parse(&text("plugin.toml", manifest.content)?)?;
        let yang = sections.iter().filter_map(|section| {
            Some(yang_source(section.name.strip_prefix(YANG)?, section.content))
        });
        let sources = yang.collect::<Result<_, _>>()?;
        let wit_version = wit_version(&sections)?;
        Ok(Self { bytes: bytes.clone(), manifest, sources, wit_version, signer })
    }

    /// The component alone, which is all that compiling it depends on.
    pub fn code(&self) -> Result<Vec<u8>, Error> {
        code(&self.bytes)
    }

    /// Its modules, to be compiled on their own.
    pub fn module_set(&self) -> ModuleSet {
        module_set(&self.manifest, &self.sources)
    }
}

pub(crate) fn module_set(manifest: &Manifest, sources: &[Source]) -> ModuleSet {
    ModuleSet {
        implement: manifest.implement().collect(),
        sources: sources.to_vec(),
        marks: manifest.marks().collect(),
    }
}

fn wit_version(sections: &[Section]) -> Result<String, Error> {
    let exports = sections.iter().filter(|section| section.id == EXPORT_SECTION);
    let exports = exports.flat_map(|section| {
        ComponentExportSectionReader::new(BinaryReader::new(section.content, 0))
    });
    let version = exports
        .flatten()
        .map_while(Result::ok)
        .find_map(|export| export.name.name.strip_prefix(HANDLER));
    version.map(str::to_owned).ok_or_else(|| {
        Error::Component(format!(
            "the component does not export {HANDLER}{WIT_VERSION}; build it for the world `plugin`"
        ))
    })
}
