//! Where we part from libyang on purpose. Generated documents avoid these, and the tests pin them.

use overpane_data::codec::Format;
use overpane_data::{Model, Prefixes, Syntax, Value};
use overpane_schema::{Form, Kind, NodeId, TypeId, TypeKind};

use super::compare::Pair;
use super::document::Scalar;
use super::libyang;
use crate::fixture::{self, ANNEX_TEXT, DEPOT_TEXT, ORCHARD_TEXTS, written};

/// Whether a value of a leaf is clear of every known difference.
pub(super) fn spare(model: &Model, leaf: NodeId, scalar: &Scalar) -> bool {
    let node = &model[leaf];
    let may_be =
        |test: &dyn Fn(&TypeKind) -> bool| any_member(model, node.value_type.unwrap(), test);
    let has_form =
        |wanted| may_be(&|kind| matches!(kind, TypeKind::String { form, .. } if *form == wanted));
    let (text, modules) = scalar.spelled(Format::Xml);
    let value = scalar.value(model, leaf);
    let as_text = model.parse(leaf, &scalar.spelled(Format::Json).0, Syntax::Text, Prefixes::Json);
    let is_number = scalar.syntax == Syntax::JsonNumber;
    let is_wide = may_be(&|kind| matches!(kind, TypeKind::Int(int, _) if int.bits == 64));
    let concerned = [
        // Numbers.
        is_number && matches!(value, Some(Value::Int64(_) | Value::Uint64(_))),
        is_number && text == "1e2",
        is_wide && matches!(&*text, "0x10" | "-0.0"),
        text == "+" && may_be(&|kind| matches!(kind, TypeKind::Decimal(..))),
        // A key of a union type, which JSON would read as another member than text does.
        (node.is_key || node.kind == Kind::LeafList)
            && scalar.syntax == Syntax::JsonString
            && matches!(value, Some(Value::Int(_) | Value::Bool(_) | Value::Empty)),
        // Text.
        text.contains('\r'),
        has_form(Form::DateTime) && ["02-30T", ":60+"].iter().any(|odd| text.contains(odd)),
        text == "AR==" && may_be(&|kind| matches!(kind, TypeKind::Binary(_))),
        // Identities.
        text == ":apple" && may_be(&|kind| matches!(kind, TypeKind::Identity(_))),
        may_be(&|kind| has_only_some_bases(model, leaf, kind, scalar)),
        // Keys out of order in a path.
        text.contains("number='1'][") && matches!(value, Some(Value::Path(_))),
        // An access rule may name a module that is not loaded.
        has_form(Form::NodePath) && modules.iter().any(|name| model.module_named(name).is_none()),
        // libyang respaces the operators of an XPath value. In JSON it also takes a module that
        // it does not know, and then cannot print the value as XML.
        has_form(Form::XPath)
            && match modules.is_empty() {
                true => {
                    matches!(as_text, Ok(Value::Path(_))) && text.contains(['-', '+', '<', ' '])
                }
                false => modules.iter().any(|name| model.module_named(name).is_none()),
            },
    ];
    !concerned.contains(&true)
}

/// libyang sorts a leaf-list before it attaches JSON metadata by position. The content of anydata
/// is fixed in generated documents, and has no room for metadata. On an instance identifier libyang
/// declares the prefix of an annotation twice.
pub(super) fn may_annotate(model: &Model, id: NodeId) -> bool {
    let node = &model[id];
    let is_path = |of| any_member(model, of, &|kind| matches!(kind, TypeKind::Instance { .. }));
    let is_sorted = node.kind == Kind::LeafList && !node.is_user_ordered();
    !is_sorted
        && !node.value_type.is_some_and(is_path)
        && !matches!(node.kind, Kind::Anydata | Kind::Anyxml)
}

fn any_member(model: &Model, of: TypeId, test: &dyn Fn(&TypeKind) -> bool) -> bool {
    match &model[of].kind {
        TypeKind::Union(members) => members.iter().any(|&member| any_member(model, member, test)),
        TypeKind::Leafref { real, .. } => any_member(model, *real, test),
        kind => test(kind),
    }
}

fn has_only_some_bases(model: &Model, leaf: NodeId, kind: &TypeKind, scalar: &Scalar) -> bool {
    let TypeKind::Identity(bases) = kind else { return false };
    let text = scalar.spelled(Format::Json).0;
    let own = format!("{}:{text}", model[model[leaf].module].name);
    model.identity(&text).or(model.identity(&own)).is_some_and(|id| {
        let met = bases.iter().filter(|base| model[id].ancestors.contains(base)).count();
        (1..bases.len()).contains(&met)
    })
}

/// Asserts, for each document, what we and libyang print for it, or that one refuses it.
fn pin(cases: &[(&str, Option<&str>, Option<&str>)]) {
    let pair = Pair::new(&written(&[&ORCHARD_TEXTS[..], &[DEPOT_TEXT, ANNEX_TEXT]].concat()));
    for &(text, ours, theirs) in cases {
        let format = if text.starts_with('<') { Format::Xml } else { Format::Json };
        let we =
            pair.ours(format, text).map(|tree| fixture::write(&pair.model, Format::Json, &tree));
        let they = pair.libyang.read(format, text);
        let they = they.map(|tree| libyang::write(&tree, Format::Json, false));
        for (side, printed, expected) in [("we", we, ours), ("libyang", they, theirs)] {
            let as_expected = match (&printed, expected) {
                (Ok(printed), Some(expected)) => printed.contains(expected),
                (printed, expected) => printed.is_err() && expected.is_none(),
            };
            assert!(as_expected, "{text}: {side} gave {printed:?}");
        }
    }
}

macro_rules! sample {
    ($member:literal) => {
        concat!(r#"{"orchard:samples":{"#, $member, "}}")
    };
}

#[test]
fn we_take_some_sloppy_input_that_libyang_refuses() {
    pin(&[
        (sample!(r#""uint64":5"#), Some(r#""uint64":"5""#), None),
        (sample!(r#""blob":"AQ\n  ID""#), Some(r#""AQID""#), None),
        (r#"{"samples":{"int8":1}}"#, Some("orchard:samples"), None),
        ("<samples><int8>1</int8></samples>", Some("orchard:samples"), None),
        (r#"{"orchard:farm":{"flood":{},"rate":1}}"#, Some(r#"{"rate":1}"#), None),
    ]);
}

#[test]
fn we_refuse_some_values_that_libyang_takes() {
    libyang::in_utc("oracle::differences::we_refuse_some_values_that_libyang_takes", || {
        pin(&[
            // RFC 7950, 9.10.2: an identity must derive from every base.
            (sample!(r#""winter-fruit":"pear""#), None, Some("pear")),
            (sample!(r#""fruit":":apple""#), None, Some("apple")),
            // RFC 7950, 9.2.1 and 9.3.1: a number is a sign and digits.
            (sample!(r#""price":"+""#), None, Some("0.0")),
            (sample!(r#""int8":1e2"#), None, Some("100")),
            (sample!(r#""int64":"0x10""#), None, Some("16")),
            // RFC 4648, 3.5: the bits of padding are zero.
            (sample!(r#""blob":"AR==""#), None, Some("blob")),
            // RFC 3339, 5.7: the day must be in the month.
            (sample!(r#""moment":"2026-02-30T00:00:00+00:00""#), None, Some("2026-03-02")),
        ]);
    });
}

#[test]
fn we_print_some_values_otherwise() {
    libyang::in_utc("oracle::differences::we_print_some_values_otherwise", || {
        pin(&[
            (sample!(r#""fruit":"pear""#), Some(r#""orchard:pear""#), Some(r#""pear""#)),
            (sample!(r#""moment":"2016-12-31T23:59:60+00:00""#), Some(":60+"), Some("2017-01-01")),
            (
                sample!(r#""pointer":"/orchard:farm/row[number='1'][field='a']""#),
                Some("[field='a'][number='1']"),
                Some("[number='1'][field='a']"),
            ),
        ]);
    });
}

#[test]
fn metadata_stays_with_its_value_when_a_leaf_list_is_sorted() {
    pin(&[(
        r#"{"orchard:farm":{"gates":[2,1],"@gates":[{"orchard:grade":2},null]}}"#,
        Some(r#"[1,2],"@gates":[null,{"#),
        Some(r#"[1,2],"@gates":[{"#),
    )]);
}

#[test]
fn only_our_xml_declares_a_prefix_once() {
    let pair = Pair::new(&written(&ORCHARD_TEXTS));
    let text = sample!(r#""pointer":"/orchard:farm","@pointer":{"orchard:grade":1}"#);
    let ours = fixture::write(&pair.model, Format::Xml, &pair.ours(Format::Json, text).unwrap());
    let theirs =
        libyang::write(&pair.libyang.read(Format::Json, text).unwrap(), Format::Xml, false);
    assert_eq!([ours, theirs].map(|xml| xml.matches("xmlns:o=").count()), [1, 2]);
}

#[test]
fn when_does_not_see_a_default_that_is_switched_off() {
    pin(&[(
        r#"{"depot:van":[{"id":3}],"depot:audit":{"finding":[{"id":3,"depot-annex:note":1}]}}"#,
        None,
        Some("note"),
    )]);
}

#[test]
fn only_our_xml_keeps_a_carriage_return() {
    let pair = Pair::new(&written(&ORCHARD_TEXTS));
    let text = sample!(r#""text":"a\rb""#);
    let ours = fixture::write(&pair.model, Format::Xml, &pair.ours(Format::Json, text).unwrap());
    let theirs =
        libyang::write(&pair.libyang.read(Format::Json, text).unwrap(), Format::Xml, false);
    assert!(ours.contains("a&#13;b") && theirs.contains("a\rb"));
}

#[test]
fn a_key_of_a_union_type_is_read_as_text() {
    let model = fixture::model(&written(&["module m { yang-version 1.1; namespace m; prefix m;
        list l { key k; leaf k { type union { type int8; type string; } } } }"]));
    let key = model.find("/m:l/k").unwrap();
    assert_eq!(model.parse(key, "1", Syntax::JsonString, Prefixes::Json), Ok(Value::Int(1)));
}
