//! References and conditions that are awkward to follow.

use std::sync::LazyLock;

use overpane_data::codec::Format;
use overpane_data::{Model, Tag};

use crate::fixture::{json, model, read, refusal, written};
use crate::oracle::libyang::Libyang;

const TEXT: &str = "module m { yang-version 1.1; namespace urn:m; prefix m;
    typedef either { type union { type int8; type string; } }
    list port {
        key id;
        leaf id { type either; }
        leaf alias { type either; }
        leaf speed { type int8; }
    }
    leaf uplink { type leafref { path /port/id; } }
    leaf-list trunk { type leafref { path /port/alias; } }
    leaf limit { type union { type leafref { path /port/speed; } type string; } }
    list link {
        key id;
        leaf id { type uint32; }
        leaf up { when 'not(/link[id = current()/../id + 1]) or /link[id = current()/../id + 1]/up';
                  type boolean; default true; must true(); }
    } }";

static MODEL: LazyLock<Model> = LazyLock::new(|| model(&written(&[TEXT])));

#[test]
fn a_leafref_finds_a_union_value_that_was_read_as_text() {
    let libyang = Libyang::new(&written(&[TEXT]));
    for (text, libyang_agrees) in [
        // libyang misses this key, although the two values are written alike.
        (r#"{"m:port":[{"id":"1"}],"m:uplink":"1"}"#, false),
        (r#"{"m:port":[{"id":"a","alias":"2"}],"m:trunk":["2"]}"#, true),
    ] {
        assert_eq!(MODEL.validate(&json(&MODEL, text)), [], "{text}");
        assert_eq!(libyang.read(Format::Json, text).is_ok(), libyang_agrees, "{text}");
    }
    assert_eq!(refusal(&MODEL, r#"{"m:port":[{"id":"1"}],"m:uplink":"2"}"#).tag, Tag::DataMissing);
}

/// A value keeps no note of its encoding, so a JSON number passes here too. libyang refuses it.
#[test]
fn a_dangling_leafref_in_a_union_gives_way_to_a_later_member() {
    let libyang = Libyang::new(&written(&[TEXT]));
    for (format, text, libyang_agrees) in [
        (Format::Xml, "<limit xmlns='urn:m'>5</limit>", true),
        (Format::Json, r#"{"m:limit":5}"#, false),
    ] {
        assert_eq!(MODEL.validate(&read(&MODEL, format, text).unwrap()), []);
        assert_eq!(libyang.read(format, text).is_ok(), libyang_agrees, "{text}");
    }
}

#[test]
fn a_long_chain_of_conditions_is_refused_before_it_exhausts_the_stack() {
    let chain = |length| {
        let links: Vec<_> = (0..length).map(|id| format!(r#"{{"id":{id}}}"#)).collect();
        format!(r#"{{"m:link":[{}]}}"#, links.join(","))
    };
    assert_eq!(MODEL.validate(&json(&MODEL, &chain(60))), []);
    assert_eq!(refusal(&MODEL, &chain(2000)).tag, Tag::ResourceDenied);
}
