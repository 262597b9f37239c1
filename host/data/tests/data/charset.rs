//! Bytes to text.

use overpane_data::Tag;
use overpane_data::charset::decode;

#[test]
fn a_byte_order_mark_is_dropped_and_outranks_the_label() {
    assert_eq!(decode("\u{feff}é".as_bytes(), Some("latin1")).unwrap(), "é");
}

#[test]
fn utf16_is_known_with_or_without_its_mark() {
    for text in ["\u{feff}<é𝄞/>", "<é𝄞/>"] {
        for order in [u16::to_le_bytes, u16::to_be_bytes] {
            let bytes: Vec<_> = text.encode_utf16().flat_map(order).collect();
            assert_eq!(decode(&bytes, None).unwrap(), "<é𝄞/>");
        }
    }
}

#[test]
fn a_label_outranks_the_xml_declaration() {
    let declared = b"<?xml version='1.0' encoding=\"ISO-8859-1\"?>\xc3\xa9";
    assert!(decode(declared, None).unwrap().ends_with("Ã©"));
    assert!(decode(declared, Some("utf-8")).unwrap().ends_with("?>é"));
}

#[test]
fn narrow_text_that_claims_utf16_is_read_as_utf8() {
    let text = "<?xml version='1.0' encoding='UTF-16'?>é";
    assert_eq!(decode(text.as_bytes(), None).unwrap(), text);
}

#[test]
fn a_bad_byte_is_refused_with_its_line() {
    let bytes = ["line\n".repeat(2000).as_bytes(), b"\xe9\n"].concat();
    let error = decode(&bytes, None).unwrap_err();
    assert_eq!((error.tag, error.line), (Tag::MalformedMessage, Some(2001)));
}

#[test]
fn an_unknown_encoding_is_refused() {
    assert!(decode(b"a", Some("runes")).unwrap_err().message.contains("runes"));
}

#[test]
fn no_bytes_are_no_text() {
    assert_eq!(decode(b"", None).unwrap(), "");
}
