//! YANG-CBOR (RFC 9254), with names. It has no SIDs, and the RFC has no annotations.

mod generic;
mod read;
mod scalar;
mod write;

use minicbor::data::Tag;

pub use generic::from_json;
pub(super) use read::document as read;

/// A decimal fraction (RFC 8949, 3.4.4).
const DECIMAL: Tag = Tag::new(4);
// Inside a union, these types are tagged text (RFC 9254, 9.3).
const BITS: Tag = Tag::new(43);
const ENUMERATION: Tag = Tag::new(44);
const IDENTITY: Tag = Tag::new(45);
const INSTANCE: Tag = Tag::new(46);

type Input<'b> = minicbor::Decoder<'b>;
type Broken = minicbor::decode::Error;

/// Calls `item` for each member of an array or a map that has just been opened with this length.
fn each<'b>(
    input: &mut Input<'b>,
    length: Option<u64>,
    mut item: impl FnMut(&mut Input<'b>) -> Result<(), Broken>,
) -> Result<(), Broken> {
    if let Some(length) = length {
        return (0..length).try_for_each(|_| item(input));
    }
    while input.datatype()? != minicbor::data::Type::Break {
        item(input)?;
    }
    input.set_position(input.position() + 1);
    Ok(())
}

fn text<'b>(input: &mut Input<'b>) -> Result<std::borrow::Cow<'b, str>, Broken> {
    match input.datatype()? {
        minicbor::data::Type::String => input.str().map(Into::into),
        _ => input.str_iter()?.collect::<Result<String, _>>().map(Into::into),
    }
}

fn bytes(input: &mut Input) -> Result<Vec<u8>, Broken> {
    Ok(input.bytes_iter()?.collect::<Result<Vec<_>, _>>()?.concat())
}
