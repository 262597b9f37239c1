//! The models that the tests use, and short ways in and out of them.

use std::sync::{Arc, LazyLock};

use overpane_data::codec::{Content, Decoder, Encoder, Format};
use overpane_data::{Action, Edit, Error, Model, Node, Path, Prefixes};
use overpane_schema::{ModuleSet, Source, compile};

pub(crate) const ORCHARD_TEXTS: [&str; 3] = [
    include_str!("../yang/orchard.yang"),
    include_str!("../yang/orchard-sheds.yang"),
    include_str!("../yang/orchard-bees.yang"),
];
pub(crate) const DEPOT_TEXT: &str = include_str!("../yang/depot.yang");
pub(crate) const ANNEX_TEXT: &str = include_str!("../yang/depot-annex.yang");

pub(crate) static ORCHARD: LazyLock<Model> = LazyLock::new(|| model(&written(&ORCHARD_TEXTS)));
pub(crate) static DEPOT: LazyLock<Model> =
    LazyLock::new(|| model(&written(&[DEPOT_TEXT, ANNEX_TEXT])));

pub(crate) fn written(texts: &[&str]) -> ModuleSet {
    let mut set = ModuleSet::default();
    texts.iter().for_each(|text| set.add(Source::new("test.yang", text).unwrap()));
    set
}

pub(crate) fn standard(names: &[&str]) -> ModuleSet {
    let mut set = ModuleSet::default();
    names.iter().for_each(|name| set.implement(name));
    set
}

pub(crate) fn model(set: &ModuleSet) -> Model {
    Model::new(Arc::new(compile(set).unwrap())).unwrap()
}

/// The seeds of a random test. `OVERPANE_TEST_SCALE` multiplies their number.
pub(crate) fn seeds(usual: u64) -> std::ops::Range<u64> {
    0..usual * std::env::var("OVERPANE_TEST_SCALE").map_or(1, |scale| scale.parse().unwrap())
}

/// The datastore that results from loading a document.
pub(crate) fn read(model: &Model, format: Format, text: &str) -> Result<Node, Error> {
    let document = Decoder::new(model, &Path::ROOT, Content::Config).decode(format, text)?;
    let mut tree = Node::root();
    Edit::new(Path::ROOT, Action::Replace(document)).apply(model, &mut tree)?;
    Ok(tree)
}

pub(crate) fn write(model: &Model, format: Format, tree: &Node) -> String {
    Encoder::new(model, format).to_string(tree.children())
}

pub(crate) fn path(model: &Model, text: &str) -> Path {
    model.parse_path(text, Prefixes::Json).unwrap()
}

pub(crate) fn json(model: &Model, text: &str) -> Node {
    read(model, Format::Json, text).unwrap()
}

/// The first reason to refuse a document, from its decoding or its validation.
pub(crate) fn refusal(model: &Model, text: &str) -> Error {
    let format = if text.starts_with('<') { Format::Xml } else { Format::Json };
    match read(model, format, text) {
        Ok(tree) => model.validate(&tree).first().expect(text).error.clone(),
        Err(error) => error,
    }
}
