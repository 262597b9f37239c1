//! What the generated `model.rs` is built on.

use std::fmt;

use serde::de::{DeserializeOwned, Visitor};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::Result;

pub use crate::imports::types::{Key, Path, Step};
pub use crate::wire::{Origin, Position};

/// The generated `Change`, which ties a plugin's types together.
pub trait Model: Sized {
    /// The generated `Call`.
    type Call;

    /// Reads a change. One to a node that another module has added is none.
    fn change(raw: RawChange) -> Result<Option<Self>>;

    /// Reads a call, whose name is the last step.
    fn call(path: &[Step], input: &str) -> Result<Option<Self::Call>>;
}

/// Where a change came from.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct Source {
    /// The pane.
    pub origin: Origin,
    /// The client that owns it, if it is ephemeral.
    pub owner: Option<String>,
    /// That client's priority.
    pub priority: u32,
    /// Where an entry of a user-ordered list now is, if it is new or has moved.
    pub position: Option<Position>,
}

/// A change before it has been given its types.
#[non_exhaustive]
pub struct RawChange<'a> {
    /// The node.
    pub path: &'a [Step],
    /// Its JSON before.
    pub old: Option<&'a str>,
    /// Its JSON after.
    pub new: Option<&'a str>,
    /// Where it came from.
    pub source: Source,
}

type Sides<T> = (Option<T>, Option<T>);

impl RawChange<'_> {
    /// The values before and after.
    pub fn values<N: Config>(&self) -> Result<Sides<N::Value>> {
        Ok((self.old.map(from_json).transpose()?, self.new.map(from_json).transpose()?))
    }
}

/// The place of one node: a type in `model::at`, whose fields are the keys on the way to it.
pub trait At: Clone + PartialEq + 'static {
    /// The name of each step.
    const NAMES: &[&str];

    /// Its path.
    fn path(&self) -> Path;

    /// Takes the keys from the first steps of a path whose names are known to fit.
    fn from_keys(path: &[Step]) -> Option<Self>;

    /// The instance that `path` is at or under.
    fn around(path: &[Step]) -> Option<Self> {
        let fits = path.len() >= Self::NAMES.len()
            && path.iter().zip(Self::NAMES).all(|(step, name)| step.name == *name);
        fits.then(|| Self::from_keys(path)).flatten()
    }

    /// The instance that `path` is at.
    fn exactly(path: &[Step]) -> Option<Self> {
        (path.len() == Self::NAMES.len()).then(|| Self::around(path)).flatten()
    }
}

/// A place that holds configuration.
pub trait Config: At {
    /// Its type.
    type Value: Value + Clone + 'static;
}

/// A place that holds state.
pub trait State: At {
    /// The type of the state in it.
    type Value: Value;
}

/// The place of a list entry.
pub trait Entry: Config {
    /// The place that the list is in.
    type Parent: At;

    /// The place of an entry that is in `parent`.
    fn of(parent: &Self::Parent, entry: &Self::Value) -> Self;
}

/// A notification.
pub trait Notification: Value {
    /// The place that it is defined in.
    type Parent: At;
    /// Its step from there.
    const NAME: &str;
}

/// The parent of the top-level nodes.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Root;

impl At for Root {
    const NAMES: &[&str] = &[];

    fn path(&self) -> Path {
        Vec::new()
    }

    fn from_keys(_: &[Step]) -> Option<Self> {
        Some(Self)
    }
}

/// A type that has a form in RFC 7951 JSON.
pub trait Value: Sized {
    /// Writes it.
    fn write<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error>;
    /// Reads it.
    fn read<'de, D: Deserializer<'de>>(from: D) -> Result<Self, D::Error>;
}

/// A type whose own `serde` form is its RFC 7951 form.
pub trait Plain: Serialize + DeserializeOwned {}

impl<T: Plain> Value for T {
    fn write<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        self.serialize(to)
    }

    fn read<'de, D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        Self::deserialize(from)
    }
}

macro_rules! plain {
    ($($type:ty),*) => {$(impl Plain for $type {})*};
}

plain!(bool, i8, i16, i32, u8, u16, u32, String, Empty, serde_json::Value);

/// RFC 7951 writes 64-bit integers as strings.
macro_rules! wide {
    ($($type:ty),*) => {$(
        impl Value for $type {
            fn write<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
                to.collect_str(self)
            }

            fn read<'de, D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
                read_text(from, |text| text.parse().ok())
            }
        }
    )*};
}

wide!(i64, u64);

/// Gives a [`Value`] its RFC 7951 form inside other `serde` types.
struct Json<T>(T);

impl<T: Value> Serialize for Json<&T> {
    fn serialize<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        self.0.write(to)
    }
}

impl<'de, T: Value> Deserialize<'de> for Json<T> {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        T::read(from).map(Self)
    }
}

impl<T: Value> Value for Option<T> {
    fn write<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        self.as_ref().map(Json).serialize(to)
    }

    fn read<'de, D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        T::read(from).map(Some)
    }
}

impl<T: Value> Value for Vec<T> {
    fn write<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        to.collect_seq(self.iter().map(Json))
    }

    fn read<'de, D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        Ok(Vec::<Json<T>>::deserialize(from)?.into_iter().map(|item| item.0).collect())
    }
}

/// For `#[serde(with)]` on a field that holds 64-bit integers.
#[doc(hidden)]
pub mod wide {
    use super::{Deserializer, Serializer, Value};

    pub fn serialize<T: Value, S: Serializer>(value: &T, to: S) -> Result<S::Ok, S::Error> {
        value.write(to)
    }

    pub fn deserialize<'de, T: Value, D: Deserializer<'de>>(from: D) -> Result<T, D::Error> {
        T::read(from)
    }
}

/// Reads a value from RFC 7951 JSON.
pub fn from_json<T: Value>(json: &str) -> Result<T> {
    Ok(serde_json::from_str::<Json<T>>(json)?.0)
}

/// Writes a value as RFC 7951 JSON.
pub fn to_json<T: Value>(value: &T) -> String {
    serde_json::to_string(&Json(value)).expect("generated types have only strings for member names")
}

#[doc(hidden)]
pub fn read_text<'de, T, D: Deserializer<'de>>(
    from: D,
    parse: fn(&str) -> Option<T>,
) -> Result<T, D::Error> {
    struct Text<T>(fn(&str) -> Option<T>);

    impl<T> Visitor<'_> for Text<T> {
        type Value = T;

        fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
            f.write_str("a string")
        }

        fn visit_str<E: serde::de::Error>(self, text: &str) -> Result<T, E> {
            self.0(text).ok_or_else(|| E::custom(format_args!("unexpected value {text:?}")))
        }
    }

    from.deserialize_str(Text(parse))
}

/// The value of a leaf of type `empty`.
#[derive(
    Debug, Clone, Copy, Default, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize,
)]
#[serde(from = "[(); 1]", into = "[(); 1]")]
pub struct Empty;

impl From<[(); 1]> for Empty {
    fn from(_: [(); 1]) -> Self {
        Self
    }
}

impl From<Empty> for [(); 1] {
    fn from(_: Empty) -> Self {
        [()]
    }
}

/// A type that a list's key can have.
pub trait KeyValue: Sized {
    /// As a key.
    fn to_key(&self) -> Key;
    /// From a key.
    fn from_key(key: &Key) -> Option<Self>;
}

macro_rules! keys {
    ($($variant:ident: $($type:ty),*;)*) => {$($(
        impl KeyValue for $type {
            fn to_key(&self) -> Key {
                Key::$variant(self.clone().into())
            }

            fn from_key(key: &Key) -> Option<Self> {
                match key {
                    Key::$variant(value) => value.clone().try_into().ok(),
                    _ => None,
                }
            }
        }
    )*)*};
}

keys! {
    Int: i8, i16, i32, i64, u8, u16, u32;
    Uint: u64;
    Boolean: bool;
    Text: String;
}

impl KeyValue for Empty {
    fn to_key(&self) -> Key {
        Key::Text(String::new())
    }

    fn from_key(_: &Key) -> Option<Self> {
        Some(Self)
    }
}

/// The value of a union whose members differ in JSON.
impl KeyValue for serde_json::Value {
    fn to_key(&self) -> Key {
        Key::Text(self.as_str().map_or_else(|| self.to_string(), str::to_owned))
    }

    fn from_key(key: &Key) -> Option<Self> {
        Some(match key {
            Key::Text(text) => text.as_str().into(),
            Key::Int(number) => (*number).into(),
            Key::Uint(number) => number.to_string().into(),
            Key::Boolean(truth) => (*truth).into(),
        })
    }
}

/// Declares the Rust enum of an enumeration, or of the identities derived from a base. With
/// `.. Other` it also takes names that were not known when the plugin was built.
#[doc(hidden)]
#[macro_export]
macro_rules! names {
    ($(#[$meta:meta])* $name:ident { $($variant:ident = $text:literal,)* $(.. $other:ident)? }) => {
        $(#[$meta])*
        #[derive(Debug, Clone, PartialEq, Eq, Hash, PartialOrd, Ord)]
        pub enum $name {
            $(#[doc = concat!("`", $text, "`")] $variant,)*
            $(#[doc = "One from another module."] $other(::std::string::String),)?
        }

        impl $name {
            /// Its name in JSON.
            pub fn as_str(&self) -> &str {
                match self {
                    $(Self::$variant => $text,)*
                    $(Self::$other(name) => name,)?
                }
            }

            fn named(name: &str) -> ::std::option::Option<Self> {
                match name {
                    $($text => Some(Self::$variant),)*
                    _ => None$(.or_else(|| Some(Self::$other(name.to_owned()))))?,
                }
            }
        }

        impl $crate::serde::Serialize for $name {
            fn serialize<S: $crate::serde::Serializer>(&self, to: S) -> ::std::result::Result<S::Ok, S::Error> {
                to.serialize_str(self.as_str())
            }
        }

        impl<'de> $crate::serde::Deserialize<'de> for $name {
            fn deserialize<D: $crate::serde::Deserializer<'de>>(from: D) -> ::std::result::Result<Self, D::Error> {
                $crate::model::read_text(from, Self::named)
            }
        }

        impl $crate::model::Plain for $name {}

        impl $crate::model::KeyValue for $name {
            fn to_key(&self) -> $crate::model::Key {
                $crate::model::Key::Text(self.as_str().to_owned())
            }

            fn from_key(key: &$crate::model::Key) -> ::std::option::Option<Self> {
                match key {
                    $crate::model::Key::Text(name) => Self::named(name),
                    _ => None,
                }
            }
        }
    };
}
