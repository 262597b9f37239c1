//! Leaf types, with typedefs resolved and restrictions merged.

use serde::{Deserialize, Serialize};
use ustr::Ustr;

use crate::{Expression, IdentityId};

/// Names a [`Type`] in its schema.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct TypeId(pub(crate) u32);

/// Names a regular expression in its schema. Equal expressions share an id.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct PatternId(pub(crate) u32);

impl TypeId {
    /// The position among the schema's types, for side tables.
    pub fn index(self) -> usize {
        self.0 as usize
    }
}

impl PatternId {
    /// The position in [`Schema::patterns`](crate::Schema::patterns).
    pub fn index(self) -> usize {
        self.0 as usize
    }
}

/// The type of a leaf, a leaf-list or an annotation.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Type {
    /// The nearest typedef's name.
    pub name: Option<Ustr>,
    /// The built-in type and its restrictions.
    pub kind: TypeKind,
}

/// YANG's built-in types (RFC 7950, section 9).
#[derive(Debug, Clone, Serialize, Deserialize)]
pub enum TypeKind {
    /// One of the eight integer types.
    Int(IntKind, Option<Range>),
    /// `decimal64` with its fraction digits. The range counts in the last digit.
    Decimal(u8, Option<Range>),
    /// `string`.
    String {
        /// Allowed lengths, in characters.
        length: Option<Range>,
        /// Expressions that must all hold.
        patterns: Vec<Pattern>,
        /// The canonical form that a standard typedef adds.
        form: Form,
    },
    /// `binary`, with its allowed lengths in bytes.
    Binary(Option<Range>),
    /// `boolean`.
    Bool,
    /// `empty`.
    Empty,
    /// `enumeration`: names and values.
    Enum(Vec<(Ustr, i32)>),
    /// `bits`: names and positions, in that order.
    Bits(Vec<(Ustr, u32)>),
    /// `identityref`, with the bases that a value must all derive from.
    Identity(Vec<IdentityId>),
    /// `instance-identifier`.
    Instance {
        /// Whether the node must exist.
        require: bool,
    },
    /// `leafref`.
    Leafref {
        /// The path to the target.
        path: Expression,
        /// Whether the target must exist.
        require: bool,
        /// The first type along the chain of targets that is not a leafref.
        real: TypeId,
    },
    /// `union`, with nested unions flattened.
    Union(Vec<TypeId>),
}

/// The integer types.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct IntKind {
    /// 8, 16, 32 or 64.
    pub bits: u8,
    /// Whether it holds negative numbers.
    pub signed: bool,
}

impl IntKind {
    /// The least and the greatest value.
    pub fn bounds(self) -> (i128, i128) {
        match self.signed {
            true => (-(1 << (self.bits - 1)), (1 << (self.bits - 1)) - 1),
            false => (0, (1 << self.bits) - 1),
        }
    }
}

impl std::fmt::Display for IntKind {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{}int{}", if self.signed { "" } else { "u" }, self.bits)
    }
}

/// What the model wants said when a constraint fails.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Complaint {
    /// The `error-message` statement.
    pub message: Option<String>,
    /// The `error-app-tag` statement.
    pub app_tag: Option<String>,
}

/// A `range` or a `length`.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Range {
    /// Inclusive intervals, ascending.
    pub parts: Vec<(i128, i128)>,
    /// The model's own error.
    pub complaint: Complaint,
}

impl Range {
    /// Whether `number` is in one of the parts.
    pub fn contains(&self, number: i128) -> bool {
        self.parts.iter().any(|&(low, high)| low <= number && number <= high)
    }
}

/// A `pattern`.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Pattern {
    /// The XSD regular expression.
    pub id: PatternId,
    /// Whether a match refuses the value.
    pub inverted: bool,
    /// The model's own error.
    pub complaint: Complaint,
}

/// Canonical forms that `ietf-inet-types` and `ietf-yang-types` give in prose.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Form {
    /// The text as it is.
    Plain,
    /// Lower-case hexadecimal: MAC addresses, UUIDs and the like.
    Hex,
    /// An IPv4 address, perhaps with a zone.
    Ipv4,
    /// An IPv6 address as in RFC 5952, perhaps with a zone.
    Ipv6,
    /// An IPv4 prefix, with its host bits cleared.
    Ipv4Prefix,
    /// An IPv6 prefix, with its host bits cleared.
    Ipv6Prefix,
    /// An IPv6 address and a prefix length, with its host bits kept.
    Ipv6WithLength,
    /// A date and time, moved to UTC.
    DateTime,
    /// An XPath expression, with module names for prefixes.
    XPath,
    /// NACM's path to a node, whose predicates are optional.
    NodePath,
}
