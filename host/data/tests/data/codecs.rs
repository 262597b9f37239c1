//! What the codecs do beyond plain data: metadata, anydata, envelopes and hostile text.

use overpane_data::codec::{Content, Decoder, Encoder, Format};
use overpane_data::{Node, Path, Tag};

use crate::fixture::{ORCHARD, json, path, read, refusal, write};

const FARM: &str = r#"<farm xmlns="urn:overpane:test:orchard">"#;

fn xml(text: &str) -> Node {
    read(&ORCHARD, Format::Xml, text).unwrap()
}

/// Asserts that the JSON comes back as it was, also by way of XML.
#[track_caller]
fn assert_round_trips(text: &str) {
    let tree = json(&ORCHARD, text);
    assert_eq!(write(&ORCHARD, Format::Json, &tree), text);
    assert_eq!(write(&ORCHARD, Format::Json, &xml(&write(&ORCHARD, Format::Xml, &tree))), text);
}

#[test]
fn metadata_survives_on_every_kind_of_node() {
    assert_round_trips(concat!(
        r#"{"orchard:farm":{"@":{"orchard:grade":1,"orchard:note":"a\n\"<"},"#,
        r#""season":"wet","@season":{"orchard:like":"orchard-bees:medlar"},"#,
        r#""rota":["b","a"],"@rota":[null,{"orchard:grade":2}],"#,
        r#""row":[{"@":{"orchard:grade":3},"field":"a","number":1}],"#,
        r#""diary":{"@":{"orchard:grade":4},"day":"one"},"#,
        r#""sketch":"tree","@sketch":{"orchard:grade":5}}}"#,
    ));
    assert_round_trips(r#"{"orchard:farm":{"diary":{"@":{"orchard:grade":4}}}}"#);
}

#[test]
fn metadata_may_come_before_its_leaf() {
    let tree = json(&ORCHARD, r#"{"orchard:farm":{"@rate":{"orchard:grade":1},"rate":5}}"#);
    assert_eq!(tree.get(&path(&ORCHARD, "/orchard:farm/rate")).unwrap().annotations().len(), 1);
}

#[test]
fn only_keys_that_hold_names_are_requalified_inside_a_path() {
    for (pointer, in_xml) in [
        ("/orchard:farm/crops[.='orchard:pear']", "/o:farm/o:crops[.='o:pear']"),
        ("/orchard:farm/rota[.='orchard:pear']", "/o:farm/o:rota[.='orchard:pear']"),
        ("/orchard:shed[name='orchard:pear']", "/o:shed[o:name='orchard:pear']"),
    ] {
        let text = format!(r#"{{"orchard:samples":{{"pointer":"{pointer}"}}}}"#);
        assert_round_trips(&text);
        assert!(write(&ORCHARD, Format::Xml, &json(&ORCHARD, &text)).contains(in_xml));
    }
}

#[test]
fn a_path_with_both_kinds_of_quote_round_trips() {
    assert_round_trips(
        r#"{"orchard:samples":{"pointer":"/orchard:farm/rota[.=concat('a',\"'\",'\"')]"}}"#,
    );
}

#[test]
fn anydata_keeps_its_text_in_its_own_encoding() {
    let text = r#"{"orchard:farm":{"diary":{"z": [1, 2.50, null], "a": true},"sketch":[1, {}]}}"#;
    assert_eq!(write(&ORCHARD, Format::Json, &json(&ORCHARD, text)), text);
    let text = format!(
        r#"{FARM}<sketch>a&amp;<b xmlns="urn:b" at="1"><c xmlns="">x</c></b></sketch></farm>"#
    );
    assert_eq!(write(&ORCHARD, Format::Xml, &xml(&text)), text);
}

#[test]
fn anydata_keeps_the_namespaces_that_it_was_written_in() {
    let tree = xml("<o:farm xmlns:o='urn:overpane:test:orchard' xmlns:p='urn:p'>\
                    <o:diary><day>p:one</day></o:diary></o:farm>");
    let text = write(&ORCHARD, Format::Xml, &tree);
    assert!(text.contains(r#"xmlns:p="urn:p""#) && text.contains(r#"xmlns="""#), "{text}");
}

#[test]
fn anydata_crosses_encodings_with_its_modules_and_arrays() {
    assert_round_trips(
        r#"{"orchard:farm":{"diary":{"day":["a","b"],"orchard-bees:hive":{"n":"<"}}}}"#,
    );
}

#[test]
fn anydata_must_hold_nodes() {
    for text in [r#"{"orchard:farm":{"diary":[]}}"#, &format!("{FARM}<diary>a</diary></farm>")] {
        assert_eq!(refusal(&ORCHARD, text).tag, Tag::InvalidValue);
    }
}

#[test]
fn the_stored_form_brings_anydata_back_exactly() {
    let from_xml = xml(&format!(
        "{FARM}<diary xmlns:o='urn:overpane:test:orchard' o:grade='1'><a b='c'>1</a></diary></farm>"
    ));
    let from_json = json(&ORCHARD, r#"{"orchard:farm":{"diary":{"a": 1.0},"sketch":[true,"x"]}}"#);
    for tree in [from_xml, from_json] {
        let encoder = Encoder { stored: true, ..Encoder::new(&ORCHARD, Format::Json) };
        let root = Path::ROOT;
        let decoder = Decoder::new(&ORCHARD, &root, Content::Stored);
        let back = decoder.decode(Format::Json, &encoder.to_string(tree.children())).unwrap();
        assert!(back.has_same_data(&tree));
    }
}

#[test]
fn a_datastore_may_come_in_an_envelope() {
    let plain = json(&ORCHARD, r#"{"orchard:farm":{"rate":1}}"#);
    let restconf = ["ietf-restconf", "urn:ietf:params:xml:ns:yang:ietf-restconf", "data"];
    for (format, pretty) in
        [Format::Json, Format::Xml].into_iter().flat_map(|f| [(f, true), (f, false)])
    {
        let mut bytes = Vec::new();
        let encoder = Encoder { pretty, ..Encoder::new(&ORCHARD, format) };
        encoder.encode(plain.children(), Some(restconf), &mut bytes).unwrap();
        let back = read(&ORCHARD, format, str::from_utf8(&bytes).unwrap()).unwrap();
        assert!(back.has_same_data(&plain));
    }
}

#[test]
fn an_entry_may_take_its_keys_from_the_path() {
    let row = path(&ORCHARD, "/orchard:farm/row[field='a'][number='1']");
    let parent = row.parent();
    let decoder =
        Decoder { key: row[1].key.as_ref(), ..Decoder::new(&ORCHARD, &parent, Content::Config) };
    let entry = decoder.decode_value(row.id(), r#"{"label":"x"}"#).unwrap();
    let mut bytes = Vec::new();
    Encoder::new(&ORCHARD, Format::Json).push_value(&entry, &mut bytes);
    assert_eq!(str::from_utf8(&bytes), Ok(r#"{"field":"a","number":1,"label":"x"}"#));
}

#[test]
fn a_document_longer_than_the_buffer_round_trips() {
    let rows: Vec<_> =
        (0..5000).map(|at| format!(r#"{{"field":"f{at:04}","number":1}}"#)).collect();
    assert_round_trips(&format!(r#"{{"orchard:farm":{{"row":[{}]}}}}"#, rows.join(",")));
}

#[test]
fn a_dtd_and_its_entities_are_refused() {
    for text in [
        format!("<!DOCTYPE farm [<!ENTITY a 'wet'>]>{FARM}<season>&a;</season></farm>"),
        format!("<!DOCTYPE farm>{FARM}</farm>"),
        format!("{FARM}<season>&a;</season></farm>"),
        format!("{FARM}<sketch><!DOCTYPE a></sketch></farm>"),
    ] {
        assert_eq!(refusal(&ORCHARD, &text).tag, Tag::MalformedMessage, "{text}");
    }
}

#[test]
fn references_comments_and_cdata_are_read_as_text() {
    let tree = xml(&format!(
        "<?xml version='1.0'?>{FARM}<rota>&lt;&#x41;<!-- c --><![CDATA[&b]]>\r\n</rota></farm>"
    ));
    assert_eq!(write(&ORCHARD, Format::Json, &tree), r#"{"orchard:farm":{"rota":["<A&b\n"]}}"#);
}

#[test]
fn every_cut_of_a_document_is_malformed() {
    let tree = json(
        &ORCHARD,
        r#"{"orchard:farm":{"crops":["pear"],"diary":{"é":[1]},"row":[{"field":"é","number":1}]}}"#,
    );
    for format in [Format::Json, Format::Xml] {
        let text = write(&ORCHARD, format, &tree);
        for (end, _) in text.char_indices().skip(1) {
            let error = read(&ORCHARD, format, &text[..end]).unwrap_err();
            assert_eq!(error.tag, Tag::MalformedMessage, "{}", &text[..end]);
        }
    }
}

#[test]
fn deep_nesting_does_not_exhaust_the_stack() {
    let error = refusal(&ORCHARD, &format!("{FARM}<sketch>{}", "<a>".repeat(100_000)));
    assert_eq!(error.tag, Tag::TooBig);
    let error = refusal(&ORCHARD, &r#"{"ietf-restconf:data":"#.repeat(100_000));
    assert_eq!(error.tag, Tag::MalformedMessage);
    let sketch = |depth| {
        let deep = format!("{}1{}", r#"{"a":"#.repeat(depth), "}".repeat(depth));
        format!(r#"{{"orchard:farm":{{"sketch":{deep}}}}}"#)
    };
    assert_eq!(refusal(&ORCHARD, &sketch(100_000)).tag, Tag::TooBig);
    xml(&write(&ORCHARD, Format::Xml, &json(&ORCHARD, &sketch(120))));
}
