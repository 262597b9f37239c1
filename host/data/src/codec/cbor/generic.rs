//! Between JSON and CBOR without a schema, for anydata and for the protocol's own documents.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use minicbor::data::Type;
use serde_json::{Map, Value as Json};

use super::scalar::{Item, decimal};
use super::write::{Output, Written};
use super::{BITS, Broken, ENUMERATION, IDENTITY, INSTANCE, Input, bytes, each, text};
use crate::codec::anydata::MAX_DEPTH;

/// A JSON document as CBOR. `[null]` is the value of an empty leaf.
pub fn from_json(json: &Json) -> Vec<u8> {
    let mut bytes = Vec::new();
    // Writing to memory does not fail.
    let _ = write(json, &mut minicbor::Encoder::new(&mut bytes));
    bytes
}

pub(super) fn write(json: &Json, out: &mut Output) -> Written {
    match json {
        Json::Null => out.null().map(drop),
        Json::Bool(truth) => out.bool(*truth).map(drop),
        Json::Number(number) => match (number.as_u64(), number.as_i64()) {
            (Some(number), _) => out.u64(number).map(drop),
            (_, Some(number)) => out.i64(number).map(drop),
            _ => out.f64(number.as_f64().unwrap_or_default()).map(drop),
        },
        Json::String(text) => out.str(text).map(drop),
        Json::Array(items) if items[..] == [Json::Null] => out.null().map(drop),
        Json::Array(items) => {
            out.array(items.len() as u64)?;
            items.iter().try_for_each(|item| write(item, out))
        }
        Json::Object(members) => {
            out.map(members.len() as u64)?;
            members.iter().try_for_each(|(name, value)| write(value, out.str(name)?))
        }
    }
}

pub(super) fn read(input: &mut Input, depth: usize) -> Result<Json, Broken> {
    if depth > MAX_DEPTH {
        return Err(Broken::message(format!("anydata nests deeper than {MAX_DEPTH}")));
    }
    Ok(match input.datatype()? {
        Type::Null => input.null().map(|()| Json::Null)?,
        Type::Bool => input.bool()?.into(),
        Type::U8 | Type::U16 | Type::U32 | Type::U64 => input.u64()?.into(),
        Type::I8 | Type::I16 | Type::I32 | Type::I64 => input.i64()?.into(),
        Type::F32 | Type::F64 => serde_json::Number::from_f64(input.f64()?)
            .ok_or_else(|| Broken::message("a number in anydata must be finite"))?
            .into(),
        Type::String | Type::StringIndef => text(input)?.into(),
        Type::Bytes | Type::BytesIndef => STANDARD.encode(bytes(input)?).into(),
        Type::Tag => match Item::read(input) {
            Some(Item::Decimal(mantissa, power)) => decimal(mantissa, power).into(),
            Some(Item::Text(Some(BITS | ENUMERATION | IDENTITY | INSTANCE), text)) => text.into(),
            _ => return Err(Broken::message("anydata cannot hold this tag").at(input.position())),
        },
        Type::Array | Type::ArrayIndef => {
            let (length, mut items) = (input.array()?, Vec::new());
            each(input, length, |input| read(input, depth + 1).map(|item| items.push(item)))?;
            items.into()
        }
        Type::Map | Type::MapIndef => {
            let (length, mut members) = (input.map()?, Map::new());
            each(input, length, |input| {
                let (name, value) = (text(input)?, read(input, depth + 1)?);
                let value = if value.is_null() { vec![value].into() } else { value };
                members
                    .insert(name.into(), value)
                    .map_or(Ok(()), |_| Err(Broken::message("a key is given twice")))
            })?;
            members.into()
        }
        other => {
            return Err(
                Broken::message(format!("anydata cannot hold this {other}")).at(input.position())
            );
        }
    })
}
