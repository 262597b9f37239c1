//! Where the `overpane-i2rs` marks land, and which are refused.

use overpane_schema::{Ephemeral, Marks, PathMark, Schema, compile};

use crate::fixture::{compiled, module, set, submodule};

/// The names of the marked data nodes. `!` follows one that is ephemeral only, `#` an atomic one.
fn marked(schema: &Schema) -> String {
    let nodes = schema.nodes().map(|(_, node)| node).filter(|node| !node.kind.is_branch());
    let ours = nodes.filter(|node| schema[node.module].name.len() == 1);
    let names =
        ours.filter(|node| node.marks.ephemeral.is_some() || node.marks.atomic).map(|node| {
            let only = if node.marks.ephemeral == Some(Ephemeral::Only) { "!" } else { "" };
            format!("{}{only}{}", node.name, if node.marks.atomic { "#" } else { "" })
        });
    names.collect::<Vec<_>>().join(" ")
}

#[track_caller]
fn assert_marked(texts: &[String], expected: &str) {
    assert_eq!(marked(&compiled(texts).unwrap()), expected);
}

#[track_caller]
fn assert_refused(body: &str, words: &str) {
    let error = compiled(&[module("a", body)]).unwrap_err();
    assert!(error.message.contains(words), "{error}");
}

#[test]
fn a_mark_on_a_node_holds_below_it_and_not_beside_it() {
    let body = "container top {
        container x { i2rs:ephemeral true; anydata y; container z { i2rs:ephemeral only; anydata w; } }
        anydata beside; }";
    let schema = compiled(&[module("a", body)]).unwrap();
    assert_eq!(marked(&schema), "x y z! w!");
    let leads = |path| schema[schema.find(path).unwrap()].marks.leads_to_ephemeral;
    assert!(leads("/a:top") && !leads("/a:top/beside"));
}

#[test]
fn a_mark_on_a_module_covers_its_submodules_and_its_augments() {
    assert_marked(
        &[
            module(
                "a",
                "import b { prefix b; } include s; i2rs:ephemeral true; anydata x;
                         augment /b:host { anydata guest; }",
            ),
            submodule("s", "anydata y;"),
            module("b", "container host { anydata own; }"),
        ],
        "x y guest",
    );
}

#[test]
fn a_mark_on_a_submodule_leaves_the_rest_of_the_module() {
    assert_marked(
        &[module("a", "include s; anydata x;"), submodule("s", "mark:ephemeral only; anydata y;")],
        "y!",
    );
}

#[test]
fn a_mark_on_a_grouping_goes_where_it_is_used() {
    assert_marked(
        &[
            module(
                "a",
                "import b { prefix other; } container top { uses other:g; anydata beside; }",
            ),
            module(
                "b",
                "grouping g { i2rs:ephemeral true; anydata x; uses h; } grouping h { anydata y; }",
            ),
        ],
        "x y",
    );
}

#[test]
fn a_grouping_in_a_nested_scope_or_a_submodule_is_found() {
    assert_marked(
        &[
            module(
                "a",
                "include s; container top {
                grouping near { i2rs:ephemeral true; anydata x; }
                container inner { uses near; uses far; anydata beside; } }",
            ),
            submodule("s", "grouping far { container y { mark:atomic; } }"),
        ],
        "x y#",
    );
}

#[test]
fn a_mark_on_a_uses_leaves_other_uses_of_the_grouping() {
    let body = "grouping g { anydata x; }
        container one { uses g { i2rs:ephemeral true; } anydata beside; } container two { uses g; }";
    let schema = compiled(&[module("a", body)]).unwrap();
    assert_eq!(marked(&schema), "x");
    assert!(schema[schema.find("/a:one/x").unwrap()].marks.ephemeral.is_some());
}

#[test]
fn a_marked_grouping_may_be_used_at_the_top_of_a_module() {
    let body = "import b { prefix b; } include s; anydata beside; uses b:outer;";
    let groupings = "grouping outer {
        grouping inner { i2rs:ephemeral only; anydata x; } uses inner; uses far { i2rs:atomic; } }
        grouping far { container y; }";
    let sub = submodule("s", "grouping g { anydata z; } uses g { mark:ephemeral true; }");
    assert_marked(&[module("a", body), sub, module("b", groupings)], "x! y# z");
    assert_refused("grouping g { i2rs:atomic; uses gone; } uses g;", "gone");
}

#[test]
fn a_uses_does_not_loosen_its_grouping() {
    let body = "grouping g { i2rs:ephemeral only; anydata x; } uses g { i2rs:ephemeral true; }";
    assert_marked(&[module("a", body)], "x!");
}

#[test]
fn a_mark_on_a_refine_reaches_only_its_target() {
    let body = "grouping g { container c { container x; anydata beside; } }
        uses g { refine c/x { i2rs:ephemeral only; i2rs:atomic; } }";
    assert_marked(&[module("a", body)], "x!#");
}

#[test]
fn a_mark_on_an_augment_leaves_the_target_and_its_children() {
    assert_marked(
        &[
            module("a", "container top { anydata own; choice pick { anydata old; } }"),
            module(
                "b",
                "import a { prefix a; }
                augment /a:top { i2rs:ephemeral true; anydata x; }
                augment /a:top/a:pick { i2rs:ephemeral true; anydata y; }
                augment /a:top { anydata plain; }",
            ),
        ],
        "y x",
    );
}

#[test]
fn a_mark_on_an_augment_inside_a_uses_leaves_the_grouping() {
    let body = "grouping g { container c { anydata own; } }
        uses g { augment c { i2rs:ephemeral true; anydata x; } }";
    assert_marked(&[module("a", body)], "x");
}

#[test]
fn a_mark_on_a_case_leaves_the_other_cases() {
    let body = "choice pick {
        case one { i2rs:ephemeral true; anydata x; } anydata y { i2rs:ephemeral only; } anydata z; }";
    assert_marked(&[module("a", body)], "x y!");
}

#[test]
fn a_deviation_marks_a_module_that_knows_nothing_of_it() {
    assert_marked(
        &[
            module("a", "container top { container x { anydata y; } anydata beside; }"),
            module(
                "b",
                "import a { prefix a; }
                deviation /a:top/a:x { deviate add { i2rs:ephemeral true; i2rs:atomic; } }",
            ),
        ],
        "x# y",
    );
}

#[test]
fn an_extension_of_the_same_name_in_another_module_is_no_mark() {
    assert_marked(
        &[module("a", "extension ephemeral { argument x; } anydata x { a:ephemeral true; }")],
        "",
    );
}

#[test]
fn a_mark_by_path_is_inherited_and_must_name_a_node() {
    let body = "container top { list x { key k; leaf k { type string; } } anydata beside; }";
    let mut set = set(&[module("a", body)]).unwrap();
    let mark = |path: &str| PathMark {
        path: path.into(),
        marks: Marks { ephemeral: Some(Ephemeral::Only), atomic: true, ..Marks::default() },
    };
    set.marks.push(mark("/a:top/x"));
    assert_eq!(marked(&compile(&set).unwrap()), "x!# k!");
    set.marks.push(mark("/a:top/nothing"));
    assert!(compile(&set).unwrap_err().message.contains("/a:top/nothing"));
}

#[test]
fn local_data_cannot_lie_inside_ephemeral_only_data() {
    let body = "container top { i2rs:ephemeral only; anydata x { i2rs:ephemeral true; } }";
    assert_refused(body, "/a:top/x allows local configuration");
}

#[test]
fn local_data_cannot_lie_inside_a_statement_that_is_ephemeral_only() {
    let local = "anydata x { i2rs:ephemeral true; }";
    for body in [
        format!("i2rs:ephemeral only; {local}"),
        format!("grouping g {{ {local} }} uses g {{ i2rs:ephemeral only; }}"),
        format!("grouping g {{ i2rs:ephemeral only; {local} }} uses g;"),
        format!("container c; augment /c {{ i2rs:ephemeral only; {local} }}"),
    ] {
        assert_refused(&body, "x allows local configuration");
    }
}

#[test]
fn a_key_cannot_be_ephemeral_only_without_its_list() {
    assert_refused("list l { key k; leaf k { type string; i2rs:ephemeral only; } }", "is a key");
}

#[test]
fn a_leaf_cannot_be_atomic() {
    assert_refused("leaf x { type string; i2rs:atomic; }", "/a:x is marked `atomic`");
}

#[test]
fn ephemeral_false_is_refused_at_its_line() {
    let body = "leaf x { type string;\nconfig false; }\nanydata y {\ni2rs:ephemeral false; }";
    let error = compiled(&[module("a", body)]).unwrap_err();
    assert!(error.to_string().starts_with("a.yang:5: `ephemeral` takes"), "{error}");
}

#[test]
fn a_bare_keyword_is_refused_with_the_way_to_write_it() {
    let error = compiled(&[module("a", "container x {\nephemeral true; }")]).unwrap_err();
    assert_eq!((error.file.as_deref(), error.line), (Some("a.yang"), Some(3)));
    assert!(error.message.contains("i2rs:ephemeral \"true\";"));
    assert_marked(&[module("a", "// ephemeral true;\ndescription 'a; ephemeral true;';")], "");
}
