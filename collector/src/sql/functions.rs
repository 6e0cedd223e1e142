//! MySQL's functions. As there, most give NULL for any NULL argument.

use regex_lite::RegexBuilder;
use rusqlite::{
    Connection, Error, Result, ToSql,
    functions::{Context, FunctionFlags},
    types::{Assign, ValueRef},
};

use super::{
    limits::{LONGEST_PATTERN, LONGEST_VALUE, VALUE_TOO_LONG},
    sum::Sum,
};
use crate::{instrument::Pattern, tables::Value, text, units};

impl From<ValueRef<'_>> for Value {
    fn from(value: ValueRef<'_>) -> Self {
        match value {
            ValueRef::Null => Self::Null,
            ValueRef::Integer(number) => Self::Integer(number),
            ValueRef::Real(number) => Self::Real(number),
            ValueRef::Text(bytes) | ValueRef::Blob(bytes) => Self::Text(text::from_bytes(bytes)),
        }
    }
}

impl ToSql for Value {
    fn to_sql(&self, output: Assign) -> Result<()> {
        let value = match self {
            Self::Null => ValueRef::Null,
            Self::Integer(number) => ValueRef::Integer(*number),
            Self::Real(number) => ValueRef::Real(*number),
            Self::Text(text) => ValueRef::Text(text.as_bytes()),
        };
        value.to_sql(output)
    }
}

fn whole(number: f64) -> Value {
    if number.abs() < 9e18 { Value::Integer(number as i64) } else { Value::Real(number) }
}

fn substring_index(text: &str, separator: &str, count: f64) -> String {
    let nth = (count.abs() as usize).checked_sub(1).filter(|_| !separator.is_empty());
    let Some(nth) = nth else { return String::new() };
    let part = if count > 0.0 {
        text.match_indices(separator).nth(nth).map(|(at, _)| &text[..at])
    } else {
        text.rmatch_indices(separator).nth(nth).map(|(at, _)| &text[at + separator.len()..])
    };
    part.unwrap_or(text).to_owned()
}

fn truncate(value: &Value, digits: f64) -> Value {
    if matches!(value, Value::Integer(_)) && digits >= 0.0 {
        return value.clone();
    }
    let (scale, number) = (10f64.powi(digits.clamp(-300.0, 300.0) as i32), value.to_number());
    // 0.29 * 100 falls just short of 29.
    let nearest = (number * scale).round();
    let cut = if nearest / scale == number { nearest } else { (number * scale).trunc() };
    if digits <= 0.0 { whole((cut / scale).round()) } else { Value::Real(cut / scale) }
}

fn extreme(values: &[Value], wanted: std::cmp::Ordering) -> Value {
    let order = |a: &Value, b: &Value| match (a, b) {
        (Value::Integer(a), Value::Integer(b)) => a.cmp(b),
        (Value::Text(a), Value::Text(b)) => a.cmp(b),
        _ => a.to_number().total_cmp(&b.to_number()),
    };
    let best =
        values.iter().reduce(|best, next| if order(next, best) == wanted { next } else { best });
    best.cloned().unwrap_or_default()
}

fn round_with(value: &Value, round: fn(f64) -> f64) -> Value {
    if matches!(value, Value::Integer(_)) { value.clone() } else { whole(round(value.to_number())) }
}

type Scalar = fn(&[Value]) -> Value;

/// Each with its number of arguments; -1 is any.
#[rustfmt::skip]
const SCALARS: &[(&[&str], i32, Scalar)] = &[
    (&["format_pico_time", "format_time"], 1, |it| units::format_pico_time(it[0].to_number()).into()),
    (&["format_bytes"], 1, |it| units::format_bytes(it[0].to_number()).into()),
    (&["concat"], -1, |it| it.iter().map(Value::to_string).collect::<String>().into()),
    (&["substring_index"], 3, |it| substring_index(&it[0].to_string(), &it[1].to_string(), it[2].to_number()).into()),
    (&["left"], 2, |it| it[0].to_string().chars().take(it[1].to_number() as usize).collect::<String>().into()),
    (&["truncate"], 2, |it| truncate(&it[0], it[1].to_number())),
    (&["floor"], 1, |it| round_with(&it[0], f64::floor)),
    (&["ceil", "ceiling"], 1, |it| round_with(&it[0], f64::ceil)),
    (&["pow", "power"], 2, |it| it[0].to_number().powf(it[1].to_number()).into()),
    (&["greatest"], -1, |it| extreme(it, std::cmp::Ordering::Greater)),
    (&["least"], -1, |it| extreme(it, std::cmp::Ordering::Less)),
];

fn arguments(context: &Context<'_>) -> Option<Vec<Value>> {
    let values = (0..context.len()).map(|at| Value::from(context.get_raw(at)));
    values.map(|value| Some(value).filter(|value| *value != Value::Null)).collect()
}

fn failure(message: String) -> Error {
    Error::UserFunctionError(message.into())
}

/// A pattern and a text.
fn match_arguments(context: &Context<'_>) -> Result<Option<[String; 2]>> {
    let texts = arguments(context).map(|values| [0, 1].map(|at| values[at].to_string()));
    match &texts {
        Some([pattern, _]) if pattern.len() > LONGEST_PATTERN => {
            Err(failure(format!("a pattern is longer than {LONGEST_PATTERN} bytes")))
        }
        _ => Ok(texts),
    }
}

/// A function with no arguments.
pub fn register_fact(
    connection: &Connection,
    names: &[&str],
    fact: impl Fn() -> Value + Clone + Send + std::panic::UnwindSafe + 'static,
) -> Result<()> {
    names.iter().try_for_each(|&name| {
        let fact = fact.clone();
        connection.create_scalar_function(name, 0, FunctionFlags::SQLITE_UTF8, move |_| Ok(fact()))
    })
}

pub fn register(connection: &Connection) -> Result<()> {
    let flags = FunctionFlags::SQLITE_UTF8
        | FunctionFlags::SQLITE_DETERMINISTIC
        | FunctionFlags::SQLITE_INNOCUOUS;
    for &(names, count, scalar) in SCALARS {
        for &name in names {
            connection.create_scalar_function(name, count, flags, move |context| {
                // Before they are copied, since there may be a thousand.
                let len = |at| context.get_raw(at).as_bytes().map_or(0, <[u8]>::len);
                if (0..context.len()).map(len).sum::<usize>() > 4 * LONGEST_VALUE {
                    return Err(failure(VALUE_TOO_LONG.to_owned()));
                }
                Ok(arguments(context).map_or(Value::Null, |values| scalar(&values)))
            })?;
        }
    }
    // Ours, so that a backslash escapes as in MySQL and on the command line.
    connection.create_scalar_function("like", 2, flags, |context| {
        let Some([pattern, text]) = match_arguments(context)? else { return Ok(None) };
        let compile = |_: ValueRef<'_>| Ok::<_, Error>(Pattern::like(&pattern));
        Ok(Some(context.get_or_create_aux(0, compile)?.matches(&text)))
    })?;
    connection.create_scalar_function("regexp", 2, flags, |context| {
        let Some([pattern, text]) = match_arguments(context)? else { return Ok(None) };
        let compile = |_: ValueRef<'_>| {
            let built =
                RegexBuilder::new(&pattern).case_insensitive(true).size_limit(64 << 10).build();
            built.map_err(|error| format!("bad regular expression '{pattern}': {error}"))
        };
        Ok(Some(context.get_or_create_aux(0, compile)?.is_match(&text)))
    })?;
    connection.create_window_function("sum", 1, flags, Sum)
}
