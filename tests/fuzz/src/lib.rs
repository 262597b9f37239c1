//! What `make fuzz` feeds, and what must hold of any input. `inputs/` has the seeds and the findings,
//! and a test replays them.

#[allow(dead_code)]
#[path = "../../../host/netconf/src/framing.rs"]
mod framing;

use std::sync::{Arc, LazyLock};

use framing::{Framer, Framing};
use overpane_data::codec::{Content, Decoder, Encoder, Format, Operation, xml};
use overpane_data::filter::{Filter, Subtree};
use overpane_data::xpath::XPath;
use overpane_data::{Model, Node, Path, Prefixes, Step, charset};
use overpane_package::Package;
use overpane_schema::{ModuleSet, NodeId, Source};

static MODEL: LazyLock<Model> = LazyLock::new(|| {
    let mut set = ModuleSet::default();
    for text in [
        include_str!("../../clients/yang/sampler.yang"),
        include_str!("../../clients/yang/workshop.yang"),
        include_str!("../../bench/circuits.yang"),
    ] {
        set.add(Source::new("fuzz.yang", text).unwrap());
    }
    Model::new(Arc::new(overpane_schema::compile(&set).unwrap())).unwrap()
});

static ROOT: Path = Path::ROOT;

static TREE: LazyLock<Node> = LazyLock::new(|| {
    decoder(Content::Config)
        .decode(Format::Json, include_str!("../../clients/sampler.json"))
        .unwrap()
});

fn decoder(content: Content) -> Decoder<'static> {
    Decoder::new(&MODEL, &ROOT, content)
}

/// How the bytes are split changes no message.
pub fn framing(bytes: &[u8]) {
    let [choice, stream @ ..] = bytes else { return };
    let read = |size| {
        let (mut framer, mut messages) = (Framer::new(1 << 16), Vec::new());
        framer.framing = [Framing::EndMark, Framing::Chunked][usize::from(choice & 1)];
        for piece in stream.chunks(size) {
            framer.room().extend_from_slice(piece);
            while let Some(message) = framer.message().transpose() {
                if messages.push_mut(message).is_err() {
                    return messages;
                }
            }
        }
        messages
    };
    assert_eq!(read(usize::from(choice >> 1) + 1), read(usize::MAX));
}

/// What is read in any encoding can be validated, stored without loss, and written in each.
pub fn codecs(bytes: &[u8]) {
    let (config, mut trees) = (decoder(Content::Config), Vec::new());
    trees.extend(config.decode_cbor(bytes));
    let mut scripts = vec![config.decode_cbor_split(bytes)];
    if let Ok(text) = charset::decode(bytes, None) {
        trees.extend(
            [Format::Json, Format::Xml].into_iter().flat_map(|format| config.decode(format, &text)),
        );
        scripts.extend([
            config.decode_split(Format::Json, &text),
            config.decode_edits(&mut xml::Reader::new(&text), Operation::Merge, false),
        ]);
        if let Ok(filter) = Subtree::read(&MODEL, &mut xml::Reader::new(&text)) {
            let _ = Filter::Subtree(Path::ROOT, filter).apply(&MODEL, &TREE, None);
        }
    }
    let mut edited = TREE.clone();
    scripts
        .into_iter()
        .flatten()
        .flatten()
        .flatten()
        .for_each(|edit| drop(edit.apply(&MODEL, &mut edited)));
    for tree in trees.into_iter().chain([edited]) {
        MODEL.validate(&tree);
        let stored = Encoder { stored: true, ..Encoder::new(&MODEL, Format::Json) }
            .to_string(tree.children());
        assert!(
            decoder(Content::Stored).decode(Format::Json, &stored).unwrap().has_same_data(&tree),
            "{stored}"
        );
        let mut cbor = Vec::new();
        MODEL.encode_cbor(tree.children(), None, &mut cbor).unwrap();
        let xml = Encoder::new(&MODEL, Format::Xml).to_string(tree.children());
        for error in [config.decode_cbor(&cbor).err(), config.decode(Format::Xml, &xml).err()]
            .into_iter()
            .flatten()
        {
            assert!(error.tag != overpane_data::Tag::MalformedMessage, "{error}: {xml}");
        }
    }
}

/// An expression that parses can be evaluated, and used as a filter.
pub fn xpath(bytes: &[u8]) {
    let Ok(text) = str::from_utf8(bytes) else { return };
    if let Ok(xpath) = XPath::new(&MODEL, text) {
        let (_, filter) = (xpath.string(&MODEL, &TREE), Filter::XPath(xpath));
        let _ = (filter.scopes(&MODEL), filter.apply(&MODEL, &TREE, None));
    }
}

/// A path that parses is the same once it has been written out and read again.
pub fn url(bytes: &[u8]) {
    let Ok(text) = str::from_utf8(bytes) else { return };
    let _ = Subtree::fields(&MODEL, NodeId::ROOT, text);
    for path in [MODEL.offset(&ROOT, text).ok(), MODEL.parse_path(text, Prefixes::Json).ok()]
        .into_iter()
        .flatten()
    {
        // A URL has no way to go on through all the entries of a list.
        let is_whole_list = |step: &Step| MODEL[step.id].list.is_some() && step.key.is_none();
        if !path.parent().iter().any(is_whole_list) {
            assert_eq!(MODEL.offset(&ROOT, &path.to_url(&MODEL)).unwrap(), path);
        }
        assert_eq!(
            MODEL.parse_path(&path.display(&MODEL).to_string(), Prefixes::Json).unwrap(),
            path
        );
    }
}

/// A package that can be read gives its code and its modules.
pub fn package(bytes: &[u8]) {
    if let Ok(package) = Package::read(bytes.into()) {
        let _ = (package.code(), package.module_set());
    }
}

#[test]
fn the_seeds_and_the_findings_pass() {
    type Target = fn(&[u8]);
    let targets: [(_, Target); 5] = [
        ("framing", framing),
        ("codecs", codecs),
        ("xpath", xpath),
        ("url", url),
        ("package", package),
    ];
    for (name, target) in targets {
        let inputs =
            std::fs::read_dir(format!("{}/inputs/{name}", env!("CARGO_MANIFEST_DIR"))).unwrap();
        assert!(
            inputs.map(|file| target(&std::fs::read(file.unwrap().path()).unwrap())).count() > 0
        );
    }
}
