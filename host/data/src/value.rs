//! Typed, canonical leaf values.

use std::borrow::Cow;
use std::cmp::Ordering;
use std::fmt;
use std::hash::{Hash, Hasher};
use std::net::Ipv4Addr;

use arcstr::ArcStr;
use ustr::Ustr;

/// A value in canonical form. It can be printed without its schema, and takes 16 bytes.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Value {
    /// The one value of `empty`.
    Empty,
    /// A `boolean`.
    Bool(bool),
    /// An integer of up to 32 bits, which JSON writes as a number.
    Int(i64),
    /// An `int64`.
    Int64(i64),
    /// A `uint64`.
    Uint64(u64),
    /// A `decimal64`.
    Decimal(Decimal),
    /// The name of an `enum`.
    Enum(Ustr),
    /// An identity, as `module:name`.
    Identity(Ustr),
    /// An IPv4 address, or with a length a prefix.
    Ipv4(Ipv4Addr, Option<u8>),
    /// A `string`, `bits` or `binary`, as text.
    Text(Text),
    /// An instance identifier or an XPath expression, with module names for prefixes.
    Path(ArcStr),
}

impl Value {
    /// The canonical text.
    pub fn text(&self) -> Cow<'_, str> {
        match self {
            Self::Empty => "".into(),
            Self::Enum(name) | Self::Identity(name) => name.as_str().into(),
            Self::Text(text) => text.as_str().into(),
            Self::Path(path) => path.as_str().into(),
            _ => self.to_string().into(),
        }
    }

    /// The value of an integer of any width.
    pub fn as_integer(&self) -> Option<i128> {
        match *self {
            Self::Int(number) | Self::Int64(number) => Some(number.into()),
            Self::Uint64(number) => Some(number.into()),
            _ => None,
        }
    }
}

impl From<&str> for Value {
    fn from(text: &str) -> Self {
        Self::Text(text.into())
    }
}

impl fmt::Display for Value {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Bool(value) => value.fmt(f),
            Self::Int(number) | Self::Int64(number) => number.fmt(f),
            Self::Uint64(number) => number.fmt(f),
            Self::Decimal(decimal) => decimal.fmt(f),
            Self::Ipv4(address, None) => address.fmt(f),
            Self::Ipv4(address, Some(length)) => write!(f, "{address}/{length}"),
            Self::Empty | Self::Enum(_) | Self::Identity(_) | Self::Text(_) | Self::Path(_) => {
                f.write_str(&self.text())
            }
        }
    }
}

/// A `decimal64`. It is packed, to leave room in a [`Value`] for the tag.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[repr(Rust, packed)]
pub struct Decimal {
    /// The number of fraction digits.
    pub digits: u8,
    /// The value, in units of the last digit.
    pub units: i64,
}

impl fmt::Display for Decimal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { digits, units } = *self;
        let (scale, size) = (10u64.pow(digits.into()), units.unsigned_abs());
        let fraction = format!("{:01$}", size % scale, digits.into());
        let fraction = fraction.trim_end_matches('0');
        let sign = if units < 0 { "-" } else { "" };
        write!(f, "{sign}{}.{fraction:0<1}", size / scale)
    }
}

const INLINE: usize = 14;

/// A string that needs no allocation when it is short, and is cheap to clone when it is not.
#[derive(Clone, PartialEq, Eq)]
pub struct Text(Storage);

#[derive(Clone, PartialEq, Eq)]
enum Storage {
    Inline(u8, [u8; INLINE]),
    Shared(ArcStr),
}

impl Text {
    /// The string.
    pub fn as_str(&self) -> &str {
        match &self.0 {
            Storage::Inline(..) => str::from_utf8(self.as_bytes()).unwrap_or_default(),
            Storage::Shared(text) => text,
        }
    }

    fn as_bytes(&self) -> &[u8] {
        match &self.0 {
            Storage::Inline(length, bytes) => &bytes[..usize::from(*length)],
            Storage::Shared(text) => text.as_bytes(),
        }
    }
}

impl From<&str> for Text {
    fn from(text: &str) -> Self {
        let mut bytes = [0; INLINE];
        match bytes.get_mut(..text.len()) {
            Some(room) => room.copy_from_slice(text.as_bytes()),
            None => return Self(Storage::Shared(text.into())),
        }
        Self(Storage::Inline(text.len() as u8, bytes))
    }
}

impl Ord for Text {
    fn cmp(&self, other: &Self) -> Ordering {
        self.as_bytes().cmp(other.as_bytes())
    }
}

impl PartialOrd for Text {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl Hash for Text {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.as_bytes().hash(state);
    }
}

impl fmt::Debug for Text {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.as_str().fmt(f)
    }
}

const _: () = assert!(size_of::<Value>() == 16);
