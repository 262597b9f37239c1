//! Reads a leaf's value, as the text that JSON would have for it.

use std::borrow::Cow;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use minicbor::data::{Tag, Type};
use overpane_schema::{TypeId, TypeKind};
use ustr::Ustr;

use super::{BITS, Broken, DECIMAL, ENUMERATION, IDENTITY, INSTANCE, Input, bytes, each, text};
use crate::{Model, Syntax};

pub(super) enum Item<'b> {
    Null,
    Bool(bool),
    Integer(i128),
    /// A mantissa, and a power of ten.
    Decimal(i128, i8),
    Text(Option<Tag>, Cow<'b, str>),
    Bytes(Vec<u8>),
    /// Byte strings, each with its offset.
    Sparse(Vec<(u64, Vec<u8>)>),
}

impl<'b> Item<'b> {
    /// None, with the input anywhere inside it, if it is no value of any type.
    pub(super) fn read(input: &mut Input<'b>) -> Option<Self> {
        Some(match input.datatype().ok()? {
            Type::Null => input.null().map(|()| Self::Null).ok()?,
            Type::Bool => Self::Bool(input.bool().ok()?),
            Type::String | Type::StringIndef => Self::Text(None, text(input).ok()?),
            Type::Bytes | Type::BytesIndef => Self::Bytes(bytes(input).ok()?),
            Type::Array | Type::ArrayIndef => Self::Sparse(sparse(input).ok()?),
            Type::Tag => match input.tag().ok()? {
                DECIMAL => {
                    let (length, mut parts) = (input.array().ok()?, Vec::new());
                    each(input, length, |input| {
                        input.int().map(|part| parts.push(i128::from(part)))
                    })
                    .ok()?;
                    let [power, mantissa] = parts[..] else { return None };
                    Self::Decimal(mantissa, power.try_into().ok()?)
                }
                tag => Self::Text(Some(tag), text(input).ok()?),
            },
            _ => Self::Integer(input.int().ok()?.into()),
        })
    }

    /// What it says as a value of this type, if it has that type's form.
    pub(super) fn as_json(
        &self,
        model: &Model,
        value_type: TypeId,
        in_union: bool,
    ) -> Option<(Cow<'_, str>, Syntax)> {
        let string = |text: String| Some((text.into(), Syntax::JsonString));
        match (&model[model.real(value_type)].kind, self) {
            (TypeKind::Union(members), _) => {
                members.iter().find_map(|&member| self.as_json(model, member, true))
            }
            (TypeKind::Empty, Self::Null) => Some(("".into(), Syntax::JsonEmpty)),
            (TypeKind::Bool, Self::Bool(truth)) => {
                Some((truth.to_string().into(), Syntax::JsonBool))
            }
            (TypeKind::Int(..), Self::Integer(number)) => {
                Some((number.to_string().into(), Syntax::JsonNumber))
            }
            (TypeKind::Decimal(..), Self::Decimal(mantissa, power)) => {
                string(decimal(*mantissa, *power))
            }
            (TypeKind::Binary(_), Self::Bytes(bytes)) => string(STANDARD.encode(bytes)),
            (TypeKind::Enum(items), Self::Integer(number)) if !in_union => {
                string(items.iter().find(|(_, value)| i128::from(*value) == *number)?.0.to_string())
            }
            (TypeKind::Bits(names), Self::Bytes(bytes)) if !in_union => {
                string(bits(names, &[(0, bytes.clone())])?)
            }
            (TypeKind::Bits(names), Self::Sparse(runs)) if !in_union => string(bits(names, runs)?),
            (kind, Self::Text(tag, text)) => {
                let wanted = match kind {
                    TypeKind::String { .. } => None,
                    TypeKind::Identity(_) => in_union.then_some(IDENTITY),
                    TypeKind::Instance { .. } => in_union.then_some(INSTANCE),
                    TypeKind::Enum(_) if in_union => Some(ENUMERATION),
                    TypeKind::Bits(_) if in_union => Some(BITS),
                    _ => return None,
                };
                (*tag == wanted).then(|| (Cow::Borrowed(&**text), Syntax::JsonString))
            }
            _ => None,
        }
    }
}

fn sparse(input: &mut Input) -> Result<Vec<(u64, Vec<u8>)>, Broken> {
    let (length, mut runs, mut offset) = (input.array()?, Vec::new(), 0_u64);
    let mut was_bytes = None;
    each(input, length, |input| {
        let is_bytes = matches!(input.datatype()?, Type::Bytes | Type::BytesIndef);
        if was_bytes.replace(is_bytes) == Some(is_bytes) {
            return Err(Broken::message("offsets and byte strings take turns"));
        }
        let step = if is_bytes {
            runs.push_mut((offset, bytes(input)?)).1.len() as u64
        } else {
            input.u64()?
        };
        offset = offset.saturating_add(step);
        Ok(())
    })?;
    if was_bytes == Some(false) { Err(Broken::message("it ends in an offset")) } else { Ok(runs) }
}

fn bits(names: &[(Ustr, u32)], runs: &[(u64, Vec<u8>)]) -> Option<String> {
    let mut set = Vec::new();
    for (offset, bytes) in runs {
        for (at, byte) in bytes.iter().enumerate().filter(|(_, byte)| **byte != 0) {
            for bit in (0..8).filter(|bit| byte >> bit & 1 == 1) {
                let position = (u128::from(*offset) + at as u128) * 8 + bit;
                set.push(
                    names.iter().find(|(_, known)| u128::from(*known) == position)?.0.as_str(),
                );
            }
        }
    }
    Some(set.join(" "))
}

pub(super) fn decimal(mantissa: i128, power: i8) -> String {
    let (sign, places) = (if mantissa < 0 { "-" } else { "" }, usize::from(power.unsigned_abs()));
    if power >= 0 {
        return format!("{mantissa}{}", "0".repeat(places));
    }
    let digits = format!("{:01$}", mantissa.unsigned_abs(), places + 1);
    let (whole, fraction) = digits.split_at(digits.len() - places);
    format!("{sign}{whole}.{:0<1}", fraction.trim_end_matches('0'))
}
