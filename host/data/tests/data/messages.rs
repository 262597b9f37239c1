//! Validation of operations and notifications, whose constraints see the datastore.

use overpane_data::codec::{Content, Decoder};
use overpane_data::validate::Index;
use overpane_data::{Error, Tag};

use crate::fixture::{ORCHARD, json, path};

const FARM: &str = r#"{"orchard:farm":{"row":[
    {"field":"a","number":1,"kind":"plum","tree":[{"tag":"::1"}]},
    {"field":"b","number":1,"kind":"plum","tree":[{"tag":"::2"}]}]}}"#;
const HARVEST: &str = "/orchard:farm/row[field='a'][number='1']/harvest";

/// `at` is the path of an operation's input or output, or of a notification.
fn check(datastore: &str, at: &str, body: &str) -> Result<(), Error> {
    let (tree, at) = (json(&ORCHARD, datastore), path(&ORCHARD, at));
    let above = at.parent();
    let message = Decoder::new(&ORCHARD, &above, Content::Any).decode_value(at.id(), body)?;
    let parent = if ORCHARD[above.id()].kind.is_message() { above.parent() } else { above };
    ORCHARD.validate_message(
        &tree,
        &Index::new(&ORCHARD, &tree),
        &parent,
        &message,
        Default::default(),
    )
}

#[track_caller]
fn assert_refused(at: &str, body: &str, tag: &str, path: &str) {
    let error = check(FARM, at, body).unwrap_err();
    let found = error.app_tag.as_deref().unwrap_or(error.tag.name());
    assert_eq!((found, error.path.as_deref()), (tag, Some(path)));
}

#[test]
fn rpc_input_refers_to_the_datastore() {
    let sell = "/orchard:sell/input";
    assert_eq!(check(FARM, sell, r#"{"field":"b"}"#), Ok(()));
    assert_refused(sell, r#"{"field":"c"}"#, "instance-required", "/orchard:input/field");
    assert_refused(sell, "{}", "missing-element", "/orchard:input/field");
    assert_refused(sell, r#"{"field":1}"#, "invalid-value", "/orchard:input/field");
}

#[test]
fn lists_in_rpc_input_keep_their_rules() {
    let sell = "/orchard:sell/input";
    let lots = |lots| format!(r#"{{"field":"a","lot":{lots}}}"#);
    assert_eq!(check(FARM, sell, &lots(r#"[{"code":"x"},{"code":"y","crates":9}]"#)), Ok(()));
    assert_refused(sell, &lots("[{},{},{}]"), "too-many-elements", "/orchard:input/lot");
    let twice = lots(r#"[{"code":"x"},{"code":"x"}]"#);
    assert_refused(sell, &twice, "data-not-unique", "/orchard:input/lot[2]");
    let heavy = lots(r#"[{"crates":10}]"#);
    assert_refused(sell, &heavy, "must-violation", "/orchard:input/lot[1]/crates");
}

#[test]
fn output_may_repeat_a_leaf_list_value_and_has_its_own_mandatory_leaves() {
    assert_eq!(check(FARM, "/orchard:sell/output", r#"{"receipt":["a","a"]}"#), Ok(()));
    assert_refused(&format!("{HARVEST}/output"), "{}", "missing-element", "/orchard:output/weight");
}

#[test]
fn an_action_sees_its_own_entry_and_its_defaults() {
    let input = format!("{HARVEST}/input");
    assert_eq!(check(FARM, &input, r#"{"from":"::1"}"#), Ok(()));
    assert_refused(&input, r#"{"from":"::2"}"#, "instance-required", "/orchard:input/from");
    assert_refused(&input, r#"{"crates":0}"#, "must-violation", "/orchard:input");
}

#[test]
fn a_notification_is_checked_against_the_datastore() {
    let wet = r#"{"orchard:farm":{"season":"wet"}}"#;
    assert_eq!(check(wet, "/orchard:storm", r#"{"force":9}"#), Ok(()));
    assert_eq!(check(wet, "/orchard:storm", "{}").unwrap_err().tag, Tag::MissingElement);
    assert_refused("/orchard:storm", r#"{"force":9}"#, "must-violation", "/orchard:storm");
    let ripe = "/orchard:farm/row[field='b'][number='1']/ripe";
    assert_eq!(check(FARM, ripe, r#"{"tree":"::2"}"#), Ok(()));
    assert_eq!(check(FARM, ripe, r#"{"tree":"::1"}"#).unwrap_err().tag, Tag::DataMissing);
}
