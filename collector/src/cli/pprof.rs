//! The CPU samples and the time off the CPUs as one profile in pprof's format.

use std::{collections::BTreeMap, io::Write as _};

use anyhow::Result;
use flate2::{Compression, write::GzEncoder};
use indexmap::IndexSet;
use prost::Message;

use super::{
    flame::{self, View},
    options::Selection,
};
use crate::{
    model::{Coverage, Load, Status},
    sql::Database,
    text::printable,
};

// The fields of profile.proto that are used here. A name is an index into `string_table`.
#[derive(Message)]
struct Profile {
    #[prost(message, repeated, tag = "1")]
    sample_type: Vec<ValueType>,
    #[prost(message, repeated, tag = "2")]
    sample: Vec<Sample>,
    #[prost(message, repeated, tag = "4")]
    location: Vec<Location>,
    #[prost(message, repeated, tag = "5")]
    function: Vec<Function>,
    #[prost(string, repeated, tag = "6")]
    string_table: Vec<String>,
    #[prost(int64, tag = "9")]
    time_nanos: i64,
    #[prost(int64, tag = "10")]
    duration_nanos: i64,
    #[prost(message, optional, tag = "11")]
    period_type: Option<ValueType>,
}

#[derive(Clone, Message)]
struct ValueType {
    #[prost(int64, tag = "1")]
    kind: i64,
    #[prost(int64, tag = "2")]
    unit: i64,
}

#[derive(Message)]
struct Sample {
    /// Innermost first.
    #[prost(uint64, repeated, tag = "1")]
    location_id: Vec<u64>,
    #[prost(int64, repeated, tag = "2")]
    value: Vec<i64>,
}

#[derive(Message)]
struct Location {
    #[prost(uint64, tag = "1")]
    id: u64,
    #[prost(message, repeated, tag = "4")]
    line: Vec<Line>,
}

#[derive(Message)]
struct Line {
    #[prost(uint64, tag = "1")]
    function_id: u64,
    #[prost(int64, tag = "2")]
    line: i64,
}

#[derive(Message)]
struct Function {
    #[prost(uint64, tag = "1")]
    id: u64,
    #[prost(int64, tag = "2")]
    name: i64,
    #[prost(int64, tag = "4")]
    filename: i64,
}

/// Compressed, as its readers expect.
pub fn profile(database: &mut dyn Database, selection: &Selection) -> Result<Vec<u8>> {
    let load = Load::read(database)?;
    // An older snapshot has only the waits' whole times.
    let kinds: &[_] = if load.is_some() {
        &[("cpu", View::OnCpu), ("off_cpu", View::OffCpu)]
    } else {
        &[("wait", View::Waits)]
    };
    let (mut strings, mut functions, mut locations) =
        (IndexSet::from([String::new()]), IndexSet::new(), IndexSet::new());
    let mut string = |text: &str| strings.insert_full(printable(text).into_owned()).0 as i64;
    let sample_type: Vec<_> = kinds
        .iter()
        .map(|it| ValueType { kind: string(it.0), unit: string("nanoseconds") })
        .collect();
    let mut samples = BTreeMap::<Vec<u64>, Vec<i64>>::new();
    for (at, &(_, view)) in kinds.iter().enumerate() {
        let selection = if view == View::OnCpu { &Selection::default() } else { selection };
        for (frames, time) in
            flame::read_stacks(database, view, selection)?.into_iter().filter(|it| it.1.nanos() > 0)
        {
            let stack = frames.iter().rev().map(|frame| {
                let (file, line) =
                    frame.source.as_deref().and_then(|it| it.rsplit_once(':')).unwrap_or_default();
                let function =
                    functions.insert_full((string(frame.without_offset()), string(file))).0 as u64
                        + 1;
                locations.insert_full((function, line.parse().unwrap_or(0))).0 as u64 + 1
            });
            let values = samples.entry(stack.collect()).or_insert_with(|| vec![0; kinds.len()]);
            values[at] = values[at].saturating_add(time.nanos());
        }
    }
    let profile = Profile {
        period_type: sample_type.last().cloned(),
        sample_type,
        sample: samples
            .into_iter()
            .map(|(location_id, value)| Sample { location_id, value })
            .collect(),
        location: (1..)
            .zip(locations)
            .map(|(id, (function_id, line))| Location {
                id,
                line: vec![Line { function_id, line }],
            })
            .collect(),
        function: (1..)
            .zip(functions)
            .map(|(id, (name, filename))| Function { id, name, filename })
            .collect(),
        string_table: strings.into_iter().collect(),
        time_nanos: Coverage::read(database)?.0.first().map_or(0, |it| (it.unix_time * 1e9) as i64),
        duration_nanos: load.map_or(Status::read(database)?.uptime, |it| it.elapsed).nanos(),
    };
    let mut encoder = GzEncoder::new(Vec::new(), Compression::default());
    encoder.write_all(&profile.encode_to_vec())?;
    Ok(encoder.finish()?)
}
