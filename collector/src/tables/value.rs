//! One cell.

use std::{fmt, sync::Arc};

use collector_common::{Address, Pid, Tid};
use serde::{Deserialize, Serialize};

use crate::{
    store::{EventId, ThreadId},
    units::Picos,
};

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(untagged)]
pub enum Value {
    #[default]
    Null,
    Integer(i64),
    Real(f64),
    Text(String),
}

impl Value {
    pub fn as_text(&self) -> Option<&str> {
        if let Self::Text(text) = self { Some(text) } else { None }
    }

    pub fn as_number(&self) -> Option<f64> {
        match *self {
            Self::Integer(number) => Some(number as f64),
            Self::Real(number) => Some(number),
            Self::Null | Self::Text(_) => None,
        }
    }

    /// As MySQL converts: text counts as the number that it begins with, or as zero.
    pub fn to_number(&self) -> f64 {
        let leading = |text: &str| text.split_whitespace().next()?.parse().ok();
        self.as_number().or_else(|| leading(self.as_text()?)).unwrap_or(0.0)
    }

    /// The memory that a row takes.
    pub fn row_size(row: &[Self]) -> usize {
        let texts: usize =
            row.iter().map(|it| it.as_text().map_or(0, |text| text.len() + 16)).sum();
        size_of::<Vec<Self>>() + size_of_val(row) + 16 + texts
    }

    /// Zero stands for none.
    fn id(number: u64) -> Self {
        if number == 0 { Self::Null } else { number.into() }
    }

    /// An empty name is one that is not known.
    pub fn name(name: &str) -> Self {
        if name.is_empty() { Self::Null } else { name.into() }
    }
}

impl fmt::Display for Value {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Null => f.write_str("NULL"),
            Self::Integer(number) => number.fmt(f),
            Self::Real(number) => number.fmt(f),
            Self::Text(text) => f.write_str(text),
        }
    }
}

/// What does not fit in 63 bits becomes floating-point. It never wraps.
impl From<u128> for Value {
    fn from(number: u128) -> Self {
        i64::try_from(number).map_or(Self::Real(number as f64), Self::Integer)
    }
}

macro_rules! from {
    ($($type:ty: |$it:ident| $value:expr;)+) => {$(
        impl From<$type> for Value {
            fn from($it: $type) -> Self {
                $value
            }
        }
    )+};
}

from! {
    u64: |it| u128::from(it).into();
    usize: |it| (it as u64).into();
    i64: |it| Self::Integer(it);
    f64: |it| Self::Real(it);
    Picos: |it| it.0.into();
    Address: |it| it.0.into();
    Pid: |it| Self::id(it.0.into());
    Tid: |it| Self::id(it.0.into());
    ThreadId: |it| Self::id(it.0);
    EventId: |it| Self::id(it.0);
    bool: |it| if it { "YES" } else { "NO" }.into();
    &str: |it| Self::Text(it.to_owned());
    String: |it| Self::Text(it);
    Arc<str>: |it| Self::Text(it.to_string());
}

impl<T: Into<Self>> From<Option<T>> for Value {
    fn from(value: Option<T>) -> Self {
        value.map_or(Self::Null, Into::into)
    }
}
