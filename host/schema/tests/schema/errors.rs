//! A module that does not compile is refused with its file and line.

use overpane_schema::{Features, ModuleSet, Source, compile};

use crate::fixture::{compiled, module, set, submodule};

#[track_caller]
fn assert_error(texts: &[String], place: &str, words: &str) {
    let error = compiled(texts).unwrap_err().to_string();
    assert!(error.starts_with(&format!("{place}: ")) && error.contains(words), "{error}");
}

#[test]
fn a_syntax_error_has_its_line() {
    assert_error(&[module("a", "leaf x {\ntipe string; }")], "a.yang:3", "tipe");
}

#[test]
fn a_syntax_error_in_an_import_or_a_submodule_names_that_file() {
    let broken = "\n\nleef x;";
    assert_error(&[module("a", "import b { prefix b; }"), module("b", broken)], "b.yang:4", "leef");
    assert_error(&[module("a", "include s;"), submodule("s", broken)], "s.yang:4", "leef");
}

#[test]
fn a_missing_import_has_the_line_that_asks_for_it() {
    assert_error(&[module("a", "\nimport gone { prefix g; }")], "a.yang:3", "the module gone");
    assert_error(&[module("a", "\ninclude gone;")], "a.yang:3", "gone");
    let nested =
        [module("a", "import b { prefix b; }"), module("b", "\nimport gone { prefix g; }")];
    assert_error(&nested, "b.yang:3", "the module gone");
}

#[test]
fn a_bad_leafref_has_the_line_of_its_leaf() {
    let leaf = "\nleaf x { type leafref { path /nothing; } }";
    assert_error(&[module("a", leaf)], "a.yang:3", "nothing");
    assert_error(&[module("a", "include s;"), submodule("s", leaf)], "s.yang:3", "nothing");
}

#[test]
fn a_fault_is_not_pinned_on_an_earlier_node_of_the_same_name() {
    let body = "container one {\nleaf x { type string; } }
        container two {\nleaf x { type leafref { path /nothing; } } }";
    assert_error(&[module("a", body)], "a.yang:5", "/a:two/x");
}

#[test]
fn an_unknown_type_or_grouping_has_its_line() {
    assert_error(&[module("a", "\nleaf x { type strung; }")], "a.yang:3", "strung");
    assert_error(&[module("a", "container c {\nuses gone; }")], "a.yang:3", "gone");
}

#[test]
fn a_missing_augment_target_names_the_augmenting_module() {
    let augment = "import a { prefix a; }\naugment /a:top/a:gone { anydata x; }";
    assert_error(&[module("a", "container top;"), module("b", augment)], "b.yang:3", "gone");
}

#[test]
fn text_that_is_not_yang_is_refused() {
    assert!(Source::new("a.json", "{}").unwrap_err().message.contains("not YANG"));
    assert_eq!(Source::new("a.yang", "module a {\r\n\0}").unwrap_err().line, Some(2));
    assert!(Source::new("a.yang", "module a {\r}").unwrap_err().message.contains("CR alone"));
}

#[test]
fn a_no_break_space_is_named() {
    let error = compile(&set(&[module("a", "leaf x\u{a0}{ type string; }")]).unwrap()).unwrap_err();
    assert!(error.message.contains("no-break space"), "{error}");
}

#[test]
fn unknown_modules_and_features_are_refused() {
    let mut unknown = ModuleSet::default();
    unknown.implement("gone");
    assert!(compile(&unknown).unwrap_err().message.contains("gone"));
    let mut set = set(&[module("a", "")]).unwrap();
    set.implement[0].features = Features::Only(vec!["gone".into()]);
    assert!(compile(&set).unwrap_err().message.contains("gone"));
}
