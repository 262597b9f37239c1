//! A violation can name the stored nodes that led to it.

use overpane_data::validate::Index;

use crate::fixture::{DEPOT, json};

/// The witnesses of the violation at `path`.
fn witnesses(document: &str, path: &str) -> Vec<String> {
    let tree = json(&DEPOT, document);
    let index = Index::new(&DEPOT, &tree);
    let violation = index.violations().find(|one| one.error.path.as_deref() == Some(path)).unwrap();
    let paths = violation.witnesses(&DEPOT, &tree, &index);
    paths.iter().map(|path| path.display(&DEPOT).to_string()).collect()
}

#[test]
fn a_must_names_what_it_read_and_not_what_its_neighbour_did() {
    let store = r#"{"depot:store":{"limit":0,"rules":{"banned":[2]},"bin":[{"id":1,"colour":2}]}}"#;
    assert_eq!(witnesses(store, "/depot:store/bin[id='1']/size"), ["/depot:store/limit"]);
    assert_eq!(
        witnesses(store, "/depot:store/bin[id='1']/colour"),
        ["/depot:store/rules", "/depot:store/rules/banned[.='2']"]
    );
}

#[test]
fn a_false_when_names_what_made_it_false() {
    assert_eq!(witnesses(r#"{"depot:mode":0,"depot:night":1}"#, "/depot:night"), ["/depot:mode"]);
}

#[test]
fn unique_names_the_leaves_of_both_entries() {
    let vans = r#"{"depot:van":[{"id":1,"plate":7},{"id":2,"plate":7},{"id":3,"plate":8}]}"#;
    assert_eq!(
        witnesses(vans, "/depot:van[id='2']"),
        ["/depot:van[id='2']/plate", "/depot:van[id='1']/plate"]
    );
}

#[test]
fn a_leafref_names_the_leaf_in_its_predicate() {
    let depot = r#"{"depot:store":{"bin":[{"id":1}]},"depot:van":[{"id":1,"bin":1,"x":2}]}"#;
    let found = witnesses(depot, "/depot:van[id='1']/x");
    assert!(found.contains(&"/depot:van[id='1']/bin".to_owned()), "{found:?}");
}

#[test]
fn a_wrong_count_does_not_blame_what_an_earlier_constraint_read() {
    let depot = r#"{"depot:store":{"limit":3,"bin":[{"id":1,"slot":[
        {"x":0,"y":0},{"x":0,"y":1},{"x":0,"y":2},{"x":0,"y":3}]}]}}"#;
    assert_eq!(witnesses(depot, "/depot:store/bin[id='1']/slot"), [""; 0]);
}
