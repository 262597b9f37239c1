//! Copies libyang's compiled types.

use std::ffi::c_char;

use ustr::Ustr;
use yang5::ffi::{self, LY_DATA_TYPE::*};

use super::lower::{Lowering, complaint};
use super::{array, optional, text};
use crate::{Error, Form, IntKind, Pattern, PatternId, Range, Type, TypeId, TypeKind};

impl Lowering {
    pub(super) unsafe fn value_type(
        &mut self,
        raw: *const ffi::lysc_type,
    ) -> Result<TypeId, Error> {
        if let Some(&id) = self.types.get(&raw) {
            return Ok(id);
        }
        let lowered =
            Type { name: optional((*raw).name).map(Ustr::from), kind: self.type_kind(raw)? };
        let id = TypeId(self.schema.types.len() as u32);
        self.schema.types.push(lowered);
        self.types.insert(raw, id);
        Ok(id)
    }

    unsafe fn type_kind(&mut self, raw: *const ffi::lysc_type) -> Result<TypeKind, Error> {
        let int = |bits, signed| {
            let restriction = (*raw.cast::<ffi::lysc_type_num>()).range;
            TypeKind::Int(IntKind { bits, signed }, range(restriction, signed))
        };
        let items = || array((*raw.cast::<ffi::lysc_type_enum>()).enums).iter();
        Ok(match (*raw).basetype {
            LY_TYPE_INT8 => int(8, true),
            LY_TYPE_INT16 => int(16, true),
            LY_TYPE_INT32 => int(32, true),
            LY_TYPE_INT64 => int(64, true),
            LY_TYPE_UINT8 => int(8, false),
            LY_TYPE_UINT16 => int(16, false),
            LY_TYPE_UINT32 => int(32, false),
            LY_TYPE_UINT64 => int(64, false),
            LY_TYPE_BOOL => TypeKind::Bool,
            LY_TYPE_EMPTY => TypeKind::Empty,
            LY_TYPE_DEC64 => {
                let decimal = &*raw.cast::<ffi::lysc_type_dec>();
                TypeKind::Decimal(decimal.fraction_digits, range(decimal.range, true))
            }
            LY_TYPE_BINARY => {
                TypeKind::Binary(range((*raw.cast::<ffi::lysc_type_bin>()).length, false))
            }
            LY_TYPE_STRING => {
                let string = &*raw.cast::<ffi::lysc_type_str>();
                let patterns = array(string.patterns).iter();
                TypeKind::String {
                    length: range(string.length, false),
                    patterns: patterns.map(|&pattern| self.pattern(&*pattern)).collect(),
                    form: form(&*raw),
                }
            }
            LY_TYPE_ENUM => TypeKind::Enum(
                items().map(|item| (text(item.name).into(), item.__bindgen_anon_1.value)).collect(),
            ),
            LY_TYPE_BITS => TypeKind::Bits(
                items()
                    .map(|item| (text(item.name).into(), item.__bindgen_anon_1.position))
                    .collect(),
            ),
            LY_TYPE_IDENT => TypeKind::Identity(
                array((*raw.cast::<ffi::lysc_type_identityref>()).bases)
                    .iter()
                    .map(|base| self.identities[&base.cast_const()])
                    .collect(),
            ),
            LY_TYPE_INST => TypeKind::Instance {
                require: (*raw.cast::<ffi::lysc_type_instanceid>()).require_instance != 0,
            },
            LY_TYPE_LEAFREF => {
                let leafref = &*raw.cast::<ffi::lysc_type_leafref>();
                let path = self.expression(ffi::lyxp_get_expr(leafref.path), leafref.prefixes);
                if leafref.realtype.is_null() {
                    return Err(Error::new(format!("the leafref {} has no target", path.text)));
                }
                TypeKind::Leafref {
                    path,
                    require: leafref.require_instance != 0,
                    real: self.value_type(leafref.realtype)?,
                }
            }
            LY_TYPE_UNION => TypeKind::Union(
                array((*raw.cast::<ffi::lysc_type_union>()).types)
                    .iter()
                    .map(|&member| self.value_type(member))
                    .collect::<Result<_, _>>()?,
            ),
            other => return Err(Error::new(format!("libyang gave an unknown type {other}"))),
        })
    }

    unsafe fn pattern(&mut self, pattern: &ffi::lysc_pattern) -> Pattern {
        let all = &mut self.schema.patterns;
        let id = self.patterns.entry(text(pattern.expr).to_owned()).or_insert_with_key(|new| {
            all.push(new.clone());
            PatternId(all.len() as u32 - 1)
        });
        Pattern {
            id: *id,
            inverted: pattern.inverted() != 0,
            complaint: complaint(pattern.emsg, pattern.eapptag),
        }
    }
}

unsafe fn range(raw: *const ffi::lysc_range, signed: bool) -> Option<Range> {
    let range = raw.as_ref()?;
    let parts = array(range.parts).iter().map(|part| {
        let (low, high) = (&part.__bindgen_anon_1, &part.__bindgen_anon_2);
        match signed {
            true => (low.min_64.into(), high.max_64.into()),
            false => (low.min_u64.into(), high.max_u64.into()),
        }
    });
    Some(Range { parts: parts.collect(), complaint: complaint(range.emsg, range.eapptag) })
}

/// A compiled type forgets the typedefs that it came through, but keeps the plugin that libyang
/// chose for the nearest standard one. A plugin's first field is its name.
unsafe fn form(string: &ffi::lysc_type) -> Form {
    let plugin = ffi::lysc_get_type_plugin(string.plugin_ref).cast::<*const c_char>();
    let plugin = plugin.as_ref().map_or("", |&name| text(name));
    let keeps_host_bits = text(string.name).ends_with("-address-and-prefix");
    match plugin.trim_start_matches("ly2 ") {
        "hex-string" => Form::Hex,
        "ipv4-address" | "ipv4-address-no-zone" => Form::Ipv4,
        "ipv6-address" | "ipv6-address-no-zone" => Form::Ipv6,
        "ipv4-address-prefix" if !keeps_host_bits => Form::Ipv4Prefix,
        "ipv6-address-prefix" if !keeps_host_bits => Form::Ipv6Prefix,
        "ipv6-address-prefix" => Form::Ipv6WithLength,
        "date-and-time" => Form::DateTime,
        "xpath1.0" => Form::XPath,
        "node-instance-identifier" => Form::NodePath,
        _ => Form::Plain,
    }
}
