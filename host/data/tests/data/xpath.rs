//! XPath 1.0 and YANG's functions.

use overpane_data::codec::Format;
use overpane_data::xpath::XPath;
use overpane_data::{Node, Tag};
use yang5::data::Data;

use crate::fixture::{ORCHARD, ORCHARD_TEXTS, json, written};
use crate::oracle::libyang::Libyang;

const FARM: &str = r#"{"orchard:farm": {
    "season": "wet",
    "rota": ["sue", "al"],
    "row": [
        {"field": "east", "number": 1, "label": "one", "kind": "apple", "tree": [
            {"tag": "2001:db8::3", "chores": "spray prune"}, {"tag": "192.0.2.1"}, {"tag": "192.0.2.2"}]},
        {"field": "east", "number": 2, "label": "two", "kind": "plum"},
        {"field": "west", "number": 1, "kind": "pear", "water": 70}],
    "best": {"field": "east", "number": 2, "proof": "/orchard:farm/rota[.='al']"}}}"#;

/// `$` stands for the farm.
fn expand(expression: &str) -> String {
    expression.replace('$', "/orchard:farm")
}

fn assert_strings(cases: &[(&str, &str)]) {
    let tree = json(&ORCHARD, FARM);
    for (expression, expected) in cases {
        let found =
            XPath::new(&ORCHARD, &expand(expression)).and_then(|it| it.string(&ORCHARD, &tree));
        assert_eq!(found.as_deref(), Ok(*expected), "{expression}");
    }
}

fn select(tree: &Node, expression: &str) -> Vec<String> {
    let paths = XPath::new(&ORCHARD, expression).unwrap().select(&ORCHARD, tree).unwrap();
    paths.iter().map(|path| path.display(&ORCHARD).to_string()).collect()
}

#[test]
fn selects_the_nodes_that_libyang_does() {
    let libyang = Libyang::new(&written(&ORCHARD_TEXTS));
    let (ours, theirs) = (json(&ORCHARD, FARM), libyang.read(Format::Json, FARM).unwrap());
    for expression in [
        "$/row",
        "$/row[2]/*",
        "$/child::row[last()]/water",
        "$/row[1]/orchard-bees:*",
        "$/row[1]/descendant::*",
        "$/row[3]/descendant-or-self::*",
        "$//tag",
        "//orchard:tree[2]",
        "$/row/tree/parent::*",
        "$/row/tree/tag/ancestor::*",
        "$/row/tree[1]/ancestor-or-self::*",
        "$/row/tree[1]/following-sibling::tree",
        "$/row/tree[3]/preceding-sibling::tree",
        "$/row[2]/following::orchard:kind",
        "$/row[3]/preceding::orchard:tag",
        "$/row/self::orchard:row/number/../kind",
        "$/row[field='east'][number=2]",
        "$/row[number='1' and field='west']",
        "$/row[field=$/best/field][number=$/row/number]",
        "$/row[field!='east' or water<30]",
        "$/row[position() mod 2 = 1]",
        "$/row[not(label)] | $/season | $/row[3]",
        "$/row[count(tree) > 2]/tree[tag='2001:DB8::3']",
        "$/row[kind='orchard:pear']",
        "$/row[derived-from(kind, 'orchard:pome')]",
        "$/row[derived-from-or-self(kind, 'orchard:plum')]",
        "$/row[re-match(label, 't.[a-z]')]",
        "$/row/tree[bit-is-set(chores, 'spray')]",
        "$/rota[.='al']",
        "$/gates",
        "$/rate",
        "deref($/best/number)/../label",
        "deref($/best/proof)",
    ] {
        let expression = expand(expression);
        let mut expected: Vec<_> =
            theirs.find_xpath(&expression).expect(&expression).map(|node| node.path()).collect();
        let mut found = select(&ours, &expression);
        expected.sort();
        found.sort();
        assert!(!expected.is_empty(), "{expression} selects nothing");
        assert_eq!(found, expected, "{expression}");
    }
}

#[test]
fn reverse_axes_count_backwards_and_results_are_in_document_order() {
    assert_strings(&[
        ("$/row/tree[3]/preceding-sibling::tree[1]/tag", "192.0.2.1"),
        ("($/row/tree[3]/preceding-sibling::tree)[1]/tag", "2001:db8::3"),
        ("$/row[3]/preceding::tag[1]", "192.0.2.2"),
        ("$/row[1]/tree[1]/following::tag[1]", "192.0.2.1"),
        ("local-name($/row/tree/tag/ancestor::*[2])", "row"),
        ("local-name($/row/tree/tag/ancestor::*)", "farm"),
        ("$/rota[. = 'al'] | $/rota[. = 'sue']", "sue"),
        ("$/rota[. = $/rota][1]", "sue"),
        ("count($/row/tree/ancestor::row)", "1"),
        ("count($/@* | $/namespace::* | $/comment() | $/processing-instruction('a'))", "0"),
    ]);
}

#[test]
fn leaves_have_text_nodes() {
    assert_strings(&[
        ("$/season/text()", "wet"),
        ("count($/best/descendant::node())", "6"),
        ("count($/best//node())", "6"),
        ("count($/best//text())", "3"),
        ("count($/best//..)", "5"),
        ("local-name($/season/text()/..)", "season"),
        ("name($/season/text())", ""),
        ("$/row/tree[1]", "2001:db8::3prune spray"),
    ]);
}

#[test]
fn numbers_print_without_exponents_or_needless_digits() {
    assert_strings(&[
        ("1.50", "1.5"),
        ("2.", "2"),
        (".5", "0.5"),
        ("-0", "0"),
        ("1 div 0", "Infinity"),
        ("-1 div 0", "-Infinity"),
        ("0 div 0", "NaN"),
        ("1000000 * 1000000 * 1000000 * 1000", "1000000000000000000000"),
        ("1 div 10000000", "0.0000001"),
        ("0.1 + 0.2", "0.30000000000000004"),
    ]);
}

#[test]
fn arithmetic_follows_precedence_and_ieee() {
    assert_strings(&[
        ("1 + 2 * 3 - 4 div 2", "5"),
        ("8 - 3 - 2", "3"),
        ("- - 2 * -3", "-6"),
        ("-7 mod 3", "-1"),
        ("7 mod -3", "1"),
        ("true() or false() and false()", "true"),
        ("round(2.5)", "3"),
        ("round(-2.5)", "-2"),
        ("round(0.49999999999999994)", "0"),
        ("1 div round(-0.2)", "-Infinity"),
        ("round(1 div 0)", "Infinity"),
        ("concat(floor(-1.5), ceiling(-1.5))", "-2-1"),
        ("sum($/row/number)", "4"),
        ("1 div sum($/cellar)", "Infinity"),
        ("number(' -1.5 ')", "-1.5"),
        ("concat(number('1e2'), number('+1'), number(''), number('inf'))", "NaNNaNNaNNaN"),
        ("count($/row[1]/tree[*])*2", "6"),
    ]);
}

#[test]
fn comparisons_convert_their_sides() {
    assert_strings(&[
        ("$/row/number = 2 and $/row/number != 2", "true"),
        ("$/cellar = '' or $/cellar != ''", "false"),
        ("$/cellar = false()", "true"),
        ("$/row/field != $/best/field", "true"),
        ("$/best/field != $/row[1]/field", "false"),
        ("$/row/number < $/best/number", "true"),
        ("2 < $/row/number", "false"),
        ("'1.0' = 1", "true"),
        ("'1.0' = '1'", "false"),
        ("'a' = true()", "true"),
        ("'10' > '9'", "true"),
        ("0 div 0 != 0 div 0", "true"),
        ("3 > 2 > 1", "false"),
    ]);
}

#[test]
fn string_functions_count_characters() {
    assert_strings(&[
        ("string-length('pêche')", "5"),
        ("substring('pêche', 2, 2)", "êc"),
        ("substring('pêche', 0, 2.5)", "pê"),
        ("substring('pêche', 4)", "he"),
        ("substring('pêche', 0 div 0)", ""),
        ("substring('pêche', -5, 1 div 0)", "pêche"),
        ("concat(substring-before('a:b:c', ':'), substring-after('a:b:c', ':'))", "ab:c"),
        ("concat(substring-before('a', 'x'), '|', substring-after('a', ''))", "|a"),
        ("normalize-space('  a \t b ')", "a b"),
        ("translate('cherry', 'rrhc', 'lx')", "elly"),
        ("starts-with('plum', 'pl') and contains('plum', '') and not(contains('', 'a'))", "true"),
        ("$/rota[string-length() = 2 and string() = normalize-space()]", "al"),
        ("concat(boolean(''), boolean('0'), boolean(0 div 0))", "falsetruefalse"),
        ("concat(lang('en'), count(id('a')))", "false0"),
    ]);
}

#[test]
fn names_and_yang_functions_see_the_schema() {
    assert_strings(&[
        ("name($/row/orchard-bees:hive)", "orchard-bees:hive"),
        ("namespace-uri($)", "urn:overpane:test:orchard"),
        ("concat(name(/), local-name($/cellar))", ""),
        ("enum-value($/season)", "0"),
        ("enum-value($/rota)", "NaN"),
        ("bit-is-set($/row/tree/chores, 'pick')", "false"),
        ("derived-from($/row[2]/kind, 'orchard:plum')", "false"),
        ("re-match('plums', 'plum')", "false"),
        ("count(deref($/season))", "0"),
        ("count($/row[current()/orchard:farm/best/number = number])", "1"),
    ]);
}

#[test]
fn bad_expressions_are_errors() {
    let tree = Node::root();
    for expression in [
        "",
        "1 +",
        "/a[",
        "(1",
        "a b",
        "'a",
        "/nowhere:a",
        "up::a",
        "nothing()",
        "count()",
        "1 | 2",
        "count(1)",
        "1/a",
        "re-match('a', '(')",
        "derived-from(/, 'orchard:nothing')",
        "$a",
        "/ /a",
    ] {
        let result = XPath::new(&ORCHARD, expression).and_then(|it| it.string(&ORCHARD, &tree));
        assert_eq!(result.map_err(|error| error.tag), Err(Tag::InvalidValue), "{expression}");
    }
}

#[test]
fn deep_expressions_are_refused_before_they_exhaust_the_stack() {
    for piece in ["(", "-", "1+", "a[", "not("] {
        let error = XPath::new(&ORCHARD, &piece.repeat(100_000)).unwrap_err();
        assert_eq!(error.tag, Tag::TooBig, "{piece}");
    }
    let deepest = format!("{}1{}", "not(".repeat(198), ")".repeat(198));
    assert_strings(&[(&deepest, "true")]);
}
