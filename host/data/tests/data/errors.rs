//! The tags, app-tags and paths of refusals (RFC 7950, sections 8.3.1 and 15).

use overpane_data::Tag;

use crate::fixture::{ORCHARD, json, model, refusal, written};

#[track_caller]
fn assert_refusal(farm: &str, tag: Tag, app_tag: Option<&str>, path: &str) -> overpane_data::Error {
    let error = refusal(
        &ORCHARD,
        &match farm.starts_with('<') {
            true => format!("<farm xmlns='urn:overpane:test:orchard'>{farm}</farm>"),
            false => format!(r#"{{"orchard:farm":{{{farm}}}}}"#),
        },
    );
    let path = format!("/orchard:farm{path}");
    assert_eq!(
        (error.tag, error.app_tag.as_deref(), error.path.as_ref()),
        (tag, app_tag, Some(&path))
    );
    error
}

const ROW: &str = "/row[field='a'][number='1']";

#[test]
fn unique_names_each_leaf_of_both_entries() {
    let rows = r#""row":[{"field":"a","number":0,"kind":"plum","label":"x","post":{"height":2}},
                         {"field":"a","number":1,"kind":"plum","label":"x"}]"#;
    let error = assert_refusal(rows, Tag::OperationFailed, Some("data-not-unique"), ROW);
    let leaves = ["label", "post/height"]
        .map(|leaf| {
            [1, 0].map(|row| {
                ("yang:non-unique", format!("/orchard:farm/row[field='a'][number='{row}']/{leaf}"))
            })
        })
        .concat();
    assert_eq!(error.info, leaves);
}

#[test]
fn a_wrong_count_is_reported_once_at_the_list() {
    let rota = r#""rota":["a","b","c","d"]"#;
    assert_refusal(rota, Tag::OperationFailed, Some("too-many-elements"), "/rota");
    let tree = json(&ORCHARD, &format!(r#"{{"orchard:farm":{{{rota}}}}}"#));
    assert_eq!(ORCHARD.validate(&tree).len(), 1);
    assert_refusal(
        r#""cellar":{}"#,
        Tag::OperationFailed,
        Some("too-few-elements"),
        "/cellar/shelf",
    );
}

#[test]
fn must_has_a_default_app_tag_that_the_model_can_replace() {
    assert_refusal(r#""pump":false"#, Tag::OperationFailed, Some("must-violation"), "/pump");
    let full = r#""cellar":{"shelf":[1,2,3]}"#;
    let error = assert_refusal(full, Tag::OperationFailed, Some("cellar-full"), "/cellar");
    assert_eq!(error.message, "the cellar is full");
}

#[test]
fn a_range_uses_the_words_of_the_model() {
    let error = refusal(&ORCHARD, r#"{"orchard:samples":{"uint16":1000}}"#);
    assert_eq!((error.tag, error.app_tag.as_deref()), (Tag::InvalidValue, Some("weight")));
    assert_eq!(error.message, "too heavy");
}

#[test]
fn a_dangling_reference_requires_an_instance() {
    let required = Some("instance-required");
    assert_refusal(r#""best":{"field":"a"}"#, Tag::DataMissing, required, "/best/field");
    let proof = r#""row":[{"field":"a","number":1,"kind":"plum"}],
                   "best":{"field":"a","proof":"/orchard:farm/cellar"}"#;
    assert_refusal(proof, Tag::DataMissing, required, "/best/proof");
}

#[test]
fn a_missing_choice_is_named_at_its_parent() {
    let error = assert_refusal(r#""radius":1"#, Tag::DataMissing, Some("missing-choice"), "");
    assert_eq!(error.info, [("yang:missing-choice", "head".to_owned())]);
}

#[test]
fn missing_keys_and_mandatory_leaves_are_missing_elements() {
    assert_refusal(r#""row":[{"field":"a"}]"#, Tag::MissingElement, None, "/row");
    let kind = format!("{ROW}/kind");
    assert_refusal(r#""row":[{"field":"a","number":1}]"#, Tag::MissingElement, None, &kind);
}

#[test]
fn two_cases_and_repeats_are_bad_elements() {
    assert_refusal(r#""rate":1,"radius":1"#, Tag::BadElement, None, "/radius");
    assert_refusal(r#""gates":[1,1]"#, Tag::BadElement, None, "/gates[.='1']");
    assert_refusal("<rate>1</rate><rate>1</rate>", Tag::BadElement, None, "/rate");
}

#[test]
fn a_false_when_and_a_feature_that_is_off_make_unknown_elements() {
    let row = r#""row":[{"field":"a","number":1,"kind":"plum","rootstock":"x"}]"#;
    assert_refusal(row, Tag::UnknownElement, None, &format!("{ROW}/rootstock"));
    let tree = json(&ORCHARD, &format!(r#"{{"orchard:farm":{{{row}}}}}"#));
    assert!(ORCHARD.validate(&tree)[0].unwanted);
    assert_refusal(r#""bucket":true"#, Tag::UnknownElement, None, "");
}

#[test]
fn foreign_names_and_state_are_refused() {
    assert_refusal(r#""nowhere:a":1"#, Tag::UnknownNamespace, None, "");
    assert_refusal("<a xmlns='urn:nowhere'/>", Tag::UnknownNamespace, None, "");
    assert_refusal(r#""harvested":1"#, Tag::InvalidValue, None, "/harvested");
}

#[test]
fn a_path_keeps_keys_that_come_after_the_fault() {
    let path = format!("{ROW}/tree[tag='::1']/ladder");
    let rows = "\"row\":[{\"tree\":[\n{\"ladder\":3,\n\"tag\":\"0::1\"},{\"tag\":\"::2\"}],
                \"number\":1,\"field\":\"a\"},{\"field\":\"b\",\"number\":2}]";
    assert_eq!(assert_refusal(rows, Tag::InvalidValue, None, &path).line, Some(2));
    let rows = "<row><tree>\n<ladder>3</ladder>\n<tag>0::1</tag></tree><tree><tag>::2</tag></tree>
                <number>1</number><field>a</field></row><row><field>b</field></row>";
    assert_eq!(assert_refusal(rows, Tag::InvalidValue, None, &path).line, Some(2));
}

#[test]
fn a_bad_annotation_names_the_node_that_has_it() {
    let o = "xmlns:o='urn:overpane:test:orchard'";
    let row = format!("<row {o} o:grade='9'><field>a</field><number>1</number></row>");
    assert_refusal(&row, Tag::BadAttribute, None, ROW);
    assert_refusal(&format!("<rate {o} o:x='1'>1</rate>"), Tag::UnknownAttribute, None, "/rate");
    let row = r#""row":[{"@":{"orchard:grade":9},"field":"a","number":1}]"#;
    assert_refusal(row, Tag::BadAttribute, None, ROW);
    assert_refusal(r#""rate":1,"@rate":{"orchard:x":1}"#, Tag::UnknownAttribute, None, "/rate");
    assert_refusal(r#""@rate":{"orchard:grade":1}"#, Tag::MissingElement, None, "/rate");
}

#[test]
fn data_under_a_mount_point_is_not_supported() {
    let model = model(&written(&["module m { yang-version 1.1; namespace m; prefix m;
        import ietf-yang-schema-mount { prefix mnt; }
        container guest { mnt:mount-point guest; } }"]));
    for text in [
        r#"{"m:guest":{"other:top":{}}}"#,
        r#"{"m:guest":{"m:guest":{}}}"#,
        "<guest xmlns='m'><top xmlns='urn:other'/></guest>",
    ] {
        let error = refusal(&model, text);
        assert_eq!(
            (error.tag, error.path.as_deref()),
            (Tag::OperationNotSupported, Some("/m:guest"))
        );
    }
}
