//! What each edit does to a tree, and when it is refused.

use overpane_data::codec::{Content, Decoder, Format};
use overpane_data::{Action, Edit, Error, Node, Position, Tag, Value};

use crate::fixture::{ORCHARD, json, path, write};

/// Applies one edit to a farm, and returns the farm's JSON.
fn edited(farm: &str, edit: Edit) -> Result<String, Error> {
    let mut tree = json(&ORCHARD, &format!(r#"{{"orchard:farm":{farm}}}"#));
    edit.apply(&ORCHARD, &mut tree)?;
    let text = write(&ORCHARD, Format::Json, &tree);
    Ok(text.strip_prefix(r#"{"orchard:farm":"#).map_or("", |rest| &rest[..rest.len() - 1]).into())
}

fn writing(action: fn(Node) -> Action, below: &str, value: &str) -> Edit {
    let path = path(&ORCHARD, &format!("/orchard:farm{below}"));
    let node =
        Decoder::new(&ORCHARD, &path.parent(), Content::Config).decode_value(path.id(), value);
    Edit::new(path, action(node.unwrap()))
}

fn at(below: &str, action: Action) -> Edit {
    Edit::new(path(&ORCHARD, &format!("/orchard:farm{below}")), action)
}

const ROW: &str = "/row[field='a'][number='1']";

#[test]
fn merge_keeps_what_replace_drops() {
    let (old, new) = (r#"{"season":"wet","rota":["b"]}"#, r#"{"rota":["a"]}"#);
    let merged = edited(old, writing(Action::Merge, "", new)).unwrap();
    assert_eq!(merged, r#"{"season":"wet","rota":["b","a"]}"#);
    assert_eq!(edited(old, writing(Action::Replace, "", new)).unwrap(), new);
}

#[test]
fn create_and_delete_insist_on_what_exists() {
    let error = edited(r#"{"rate":1}"#, writing(Action::Create, "/rate", "2")).unwrap_err();
    assert_eq!((error.tag, error.path.as_deref()), (Tag::DataExists, Some("/orchard:farm/rate")));
    assert_eq!(edited("{}", at("/rate", Action::Delete)).unwrap_err().tag, Tag::DataMissing);
    assert_eq!(edited("{}", at("/rate", Action::Remove)).unwrap(), "");
}

#[test]
fn missing_ancestors_are_made_with_their_keys() {
    let farm = edited("{}", writing(Action::Create, &format!("{ROW}/post/height"), "3")).unwrap();
    assert_eq!(farm, r#"{"row":[{"field":"a","number":1,"post":{"height":3}}]}"#);
}

#[test]
fn only_a_presence_container_outlives_its_last_child() {
    assert_eq!(edited(r#"{"flood":{"days":1}}"#, at("/flood/days", Action::Delete)).unwrap(), "");
    let farm = edited(r#"{"cellar":{"shelf":[1]}}"#, at("/cellar/shelf[.='1']", Action::Delete));
    assert_eq!(farm.unwrap(), r#"{"cellar":{}}"#);
    assert!(json(&ORCHARD, r#"{"orchard:farm":{"flood":{}}}"#).children().is_empty());
}

#[test]
fn a_node_of_one_case_removes_the_other_cases() {
    let old = r#"{"radius":1,"fixed":[null]}"#;
    let turned = edited(old, writing(Action::Merge, "/turning", "[null]")).unwrap();
    assert_eq!(turned, r#"{"radius":1,"turning":[null]}"#);
    let flooded = edited(old, writing(Action::Merge, "/flood/days", "2")).unwrap();
    assert_eq!(flooded, r#"{"flood":{"days":2}}"#);
}

#[test]
fn keys_cannot_change() {
    for edit in [
        writing(Action::Merge, &format!("{ROW}/number"), "2"),
        writing(Action::Replace, ROW, r#"{"field":"b","number":1}"#),
        at(&format!("{ROW}/number"), Action::Delete),
    ] {
        let error = edited(r#"{"row":[{"field":"a","number":1}]}"#, edit).unwrap_err();
        assert_eq!(error.tag, Tag::InvalidValue);
    }
}

#[test]
fn inserting_beside_nothing_is_a_missing_instance() {
    let position = Some(Position::After(Value::from("z").into()));
    let edit = Edit { position, ..writing(Action::Create, "/rota[.='a']", r#""a""#) };
    let error = edited("{}", edit).unwrap_err();
    assert_eq!(
        (error.tag, error.app_tag.as_deref()),
        (Tag::BadAttribute, Some("missing-instance"))
    );
}

#[test]
fn a_position_in_a_system_ordered_list_is_an_unknown_attribute() {
    let edit =
        Edit { position: Some(Position::First), ..writing(Action::Create, "/gates[.='1']", "1") };
    assert_eq!(edited("{}", edit).unwrap_err().tag, Tag::UnknownAttribute);
}
