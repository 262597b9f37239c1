//! Turns bytes into text, the way that files and bodies really come.

use std::borrow::Cow;

use encoding_rs::{DecoderResult, Encoding, UTF_8, UTF_16BE, UTF_16LE};

use crate::{Error, Tag};

/// Decodes UTF-8, UTF-16, or the encoding that `label` or an XML declaration names. A byte-order
/// mark is dropped. Bytes that do not fit are an error, never a guess.
pub fn decode<'a>(bytes: &'a [u8], label: Option<&str>) -> Result<Cow<'a, str>, Error> {
    let (encoding, bytes) = match (Encoding::for_bom(bytes), bytes) {
        (Some((encoding, mark)), _) => (encoding, &bytes[mark..]),
        (None, [0, 1..=255, ..]) => (UTF_16BE, bytes),
        (None, [1..=255, 0, ..]) => (UTF_16LE, bytes),
        (None, _) => (named(label.or_else(|| declared(bytes)))?, bytes),
    };
    encoding.decode_without_bom_handling_and_without_replacement(bytes).ok_or_else(|| {
        let message = format!("the text is not valid {}; save it as UTF-8", encoding.name());
        Error::new(Tag::MalformedMessage, message).on_line(bad_line(encoding, bytes))
    })
}

fn named(label: Option<&str>) -> Result<&'static Encoding, Error> {
    let Some(label) = label else {
        return Ok(UTF_8);
    };
    match Encoding::for_label_no_replacement(label.as_bytes()) {
        // Text that has one byte for `<` is not UTF-16, whatever it says.
        Some(encoding) => Ok(encoding.output_encoding()),
        None => Err(Error::new(
            Tag::MalformedMessage,
            format!("the encoding {label:?} is unknown; use UTF-8"),
        )),
    }
}

fn declared(bytes: &[u8]) -> Option<&str> {
    let rest = bytes.strip_prefix(b"<?xml")?;
    let end = rest.iter().position(|&byte| byte == b'>')?;
    let (_, value) = str::from_utf8(&rest[..end]).ok()?.split_once("encoding")?;
    value.split(['"', '\'']).nth(1)
}

fn bad_line(encoding: &'static Encoding, mut bytes: &[u8]) -> usize {
    let mut decoder = encoding.new_decoder_without_bom_handling();
    let (mut line, mut piece) = (1, [0; 4096]);
    loop {
        let (result, read, written) =
            decoder.decode_to_utf8_without_replacement(bytes, &mut piece, true);
        line += piece[..written].iter().filter(|&&byte| byte == b'\n').count();
        bytes = &bytes[read..];
        if result != DecoderResult::OutputFull {
            return line;
        }
    }
}
