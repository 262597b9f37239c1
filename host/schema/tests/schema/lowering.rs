//! What a compiled schema holds.

use overpane_schema::{Features, ModuleSet, NodeId, Schema, Source, compile};

use crate::fixture::{compiled, module, set};

#[test]
fn every_built_in_module_compiles_with_its_text() {
    for source in Source::built_in().iter().filter(|source| !source.header.submodule) {
        let mut set = ModuleSet::default();
        set.implement(&source.header.name);
        let schema = compile(&set).unwrap();
        let module = &schema[schema.module_named(&source.header.name).unwrap()];
        assert!(module.implemented, "{}", source.file);
        assert!(schema.modules().all(|(_, module)| !module.text.is_empty()), "{}", source.file);
    }
}

#[test]
fn a_schema_survives_json() {
    let mut set = ModuleSet::default();
    for name in ["ietf-ip", "iana-if-type", "ietf-i2rs-rib", "ietf-origin", "ietf-snmp"] {
        set.implement(name);
    }
    let schema = compile(&set).unwrap();
    let before = format!("{schema:?}");
    let text = serde_json::to_string(&schema).unwrap();
    let back: Schema = serde_json::from_str(&text).unwrap();
    let without_cache = |debug: &str| debug.rsplit_once("names:").unwrap().0.to_owned();
    assert!(without_cache(&format!("{back:?}")) == without_cache(&before));
    let mtu = "/ietf-interfaces:interfaces/interface/ietf-ip:ipv4/mtu";
    assert_eq!(back.path(back.find(mtu).unwrap()), mtu);
    assert!(back.annotation(back.module_named("ietf-origin").unwrap(), "origin").is_some());
}

#[test]
fn keys_come_first_in_the_order_of_the_key_statement() {
    let body = "list l { key 'y x'; anydata z; leaf x { type int8; } leaf y { type int8; } }";
    let schema = compiled(&[module("a", body)]).unwrap();
    let list = &schema[schema.find("/a:l").unwrap()];
    let names = |ids: &[NodeId]| ids.iter().map(|&id| schema[id].name.as_str()).collect::<String>();
    assert_eq!((names(list.keys()), names(&list.data_children)), ("yx".into(), "yxz".into()));
}

#[test]
fn features_that_are_off_remove_their_nodes() {
    let body = "feature f; feature g; anydata x { if-feature f; } anydata y { if-feature g; }";
    let mut set = set(&[module("a", body)]).unwrap();
    set.implement[0].features = Features::Only(vec!["g".into()]);
    let schema = compile(&set).unwrap();
    assert!(schema.find("/a:x").is_none() && schema.find("/a:y").is_some());
    assert_eq!(schema[schema.module_named("a").unwrap()].features, ["g"]);
}

#[test]
fn the_order_of_loading_does_not_change_the_order_of_nodes() {
    let adding =
        |name| module(name, "import a { prefix a; } augment /a:top { anydata x; } anydata y;");
    let paths = |texts: &[String]| {
        let schema = compiled(texts).unwrap();
        schema.nodes().map(|(id, _)| schema.path(id)).collect::<Vec<_>>()
    };
    let top = module("a", "container top;");
    assert_eq!(
        paths(&[top.clone(), adding("b"), adding("c")]),
        paths(&[adding("c"), adding("b"), top])
    );
}
