//! Times and sizes as people read them.

use std::{
    fmt,
    iter::Sum,
    ops::{Add, AddAssign},
};

use collector_common::Nanos;
use serde::{Deserialize, Deserializer, de::Error as _};

/// Wide enough that no sum of waits overflows it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Picos(pub u128);

impl Picos {
    pub fn from_nanos(nanos: u128) -> Self {
        Self(nanos * 1000)
    }

    pub const SECOND: Self = Self(1_000_000_000_000);

    pub fn nanos(self) -> i64 {
        (self.0 / 1000).try_into().unwrap_or(i64::MAX)
    }

    /// Zero for a negative time.
    pub fn of_signed(nanos: i64) -> Self {
        Self::from_nanos(nanos.try_into().unwrap_or(0))
    }

    pub fn as_f64(self) -> f64 {
        self.0 as f64
    }

    pub fn seconds(self) -> f64 {
        self.share_of(Self::SECOND)
    }

    pub fn micros(self) -> f64 {
        self.as_f64() / 1e6
    }

    /// Zero if the whole is.
    pub fn share_of(self, whole: Self) -> f64 {
        if whole.0 == 0 { 0.0 } else { self.as_f64() / whole.as_f64() }
    }

    pub fn since(self, earlier: Self) -> Self {
        Self(self.0.saturating_sub(earlier.0))
    }
}

impl Add for Picos {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self(self.0.saturating_add(other.0))
    }
}

impl AddAssign for Picos {
    fn add_assign(&mut self, other: Self) {
        *self = *self + other;
    }
}

impl Sum for Picos {
    fn sum<I: Iterator<Item = Self>>(all: I) -> Self {
        all.fold(Self(0), Add::add)
    }
}

/// As [`short_time`].
impl fmt::Display for Picos {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&short_time(self.as_f64()))
    }
}

/// SQL gives a time that does not fit in 63 bits as floating-point.
impl<'de> Deserialize<'de> for Picos {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let number = serde_json::Number::deserialize(deserializer)?;
        let picos = number.as_u128().or_else(|| Some(number.as_f64()? as u128));
        picos.map(Self).ok_or_else(|| D::Error::custom("not a time"))
    }
}

impl From<Nanos> for Picos {
    fn from(nanos: Nanos) -> Self {
        Self::from_nanos(nanos.0.into())
    }
}

const TIME_UNITS: [(f64, &str); 7] = [
    (8.64e16, "d"),
    (3.6e15, "h"),
    (6e13, "min"),
    (1e12, "s"),
    (1e9, "ms"),
    (1e6, "us"),
    (1e3, "ns"),
];

const fn power(exponent: u32) -> f64 {
    (1u64 << exponent) as f64
}

const BYTE_UNITS: [(f64, &str); 6] = [
    (power(60), "EiB"),
    (power(50), "PiB"),
    (power(40), "TiB"),
    (power(30), "GiB"),
    (power(20), "MiB"),
    (power(10), "KiB"),
];

fn scale(value: f64, units: &[(f64, &'static str)]) -> Option<(f64, &'static str)> {
    units.iter().find(|(size, _)| value.abs() >= *size).map(|&(size, unit)| (value / size, unit))
}

fn two_decimals((value, unit): (f64, &str)) -> String {
    if value.abs() < 1e5 || !value.is_finite() {
        return format!("{value:.2} {unit}");
    }
    let scientific = format!("{value:.2e}");
    let (digits, exponent) = scientific.split_once('e').unwrap_or((&scientific, "0"));
    format!("{digits}e+{exponent:0>2} {unit}")
}

fn three_digits((value, unit): (f64, &str)) -> String {
    let decimals = usize::from(value.abs() < 99.95) + usize::from(value.abs() < 9.995);
    format!("{value:.decimals$} {unit}")
}

fn short(value: f64, units: &[(f64, &str)]) -> Option<String> {
    /// So that 999.7 ms is `1.00 s`, and not `1000 ms`.
    const ROUNDING: f64 = 1000.0 / 999.5;
    let &(size, unit) = units.iter().find(|(size, _)| value.abs() * ROUNDING >= *size)?;
    Some(three_digits((value / size, unit)))
}

/// MySQL's `format_pico_time()`, padding included.
pub fn format_pico_time(picos: f64) -> String {
    scale(picos, &TIME_UNITS).map_or_else(|| format!("{:>3} ps", picos as i64), two_decimals)
}

/// MySQL's `format_bytes()`, padding included.
pub fn format_bytes(bytes: f64) -> String {
    scale(bytes, &BYTE_UNITS).map_or_else(|| format!("{:>4} bytes", bytes as i64), two_decimals)
}

/// `12.3 ms`
pub fn short_time(picos: f64) -> String {
    short(picos, &TIME_UNITS).unwrap_or_else(|| "0".to_owned())
}

/// `4.00 KiB`
pub fn short_bytes(bytes: f64) -> String {
    short(bytes, &BYTE_UNITS).unwrap_or_else(|| format!("{bytes:.0} B"))
}

/// `0.50`, `12.3` or `1,234`
pub fn short_rate(rate: f64) -> String {
    if rate == 0.0 || rate >= 99.95 {
        grouped(rate.round() as u64)
    } else {
        three_digits((rate, "")).trim_end().to_owned()
    }
}

/// As [`short_rate`], but `1.23 M` from a million on, so that it fits a column of fixed width.
pub fn narrow_rate(rate: f64) -> String {
    if rate >= 999_999.5 { three_digits((rate / 1e6, "M")) } else { short_rate(rate) }
}

/// `1,234,567`
pub fn grouped(count: u64) -> String {
    match count {
        ..1000 => count.to_string(),
        _ => format!("{},{:03}", grouped(count / 1000), count % 1000),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn times_read_as_in_mysql() {
        for (picos, text) in [
            (0.0, "  0 ps"),
            (999.0, "999 ps"),
            (1000.0, "1.00 ns"),
            (999_999.0, "1000.00 ns"),
            (987_654_321.0, "987.65 us"),
            (6e13, "1.00 min"),
            (3.6e15, "1.00 h"),
            (power(63), "106.75 d"),
            (-1_010_000.0, "-1.01 us"),
            (8.65e21, "1.00e+05 d"),
        ] {
            assert_eq!(format_pico_time(picos), text);
        }
    }

    #[test]
    fn sizes_read_as_in_mysql() {
        for (bytes, text) in [
            (1.0, "   1 bytes"),
            (1023.0, "1023 bytes"),
            (40_000.0, "39.06 KiB"),
            (1_048_575.0, "1024.00 KiB"),
            (power(63), "8.00 EiB"),
            (-1_048_576.0, "-1.00 MiB"),
            (1.18e23, "1.02e+05 EiB"),
        ] {
            assert_eq!(format_bytes(bytes), text);
        }
    }

    #[test]
    fn short_forms_have_three_digits() {
        assert_eq!(short_time(12.34e9), "12.3 ms");
        assert_eq!(short_time(9.999e6), "10.0 us");
        assert_eq!([999.4e9, 999.7e9].map(short_time), ["999 ms", "1.00 s"]);
        assert_eq!([4096.0, 1_048_575.0].map(short_bytes), ["4.00 KiB", "1.00 MiB"]);
        assert_eq!([999_999.4, 999_999.6].map(narrow_rate), ["999,999", "1.00 M"]);
        assert_eq!(grouped(1_002_003), "1,002,003");
    }
}
