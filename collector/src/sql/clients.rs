//! What MySQL's clients ask of any server: variables, settings, parameters and `information_schema`.

use anyhow::Result;

use super::{
    Cause,
    lexer::{Class, Token, tokens},
};
use crate::{
    store::variables::Variable,
    tables::{Body, RELATIONS, Value},
    text::quoted,
};

pub const SCHEMAS: [&str; 2] = ["performance_schema", "sys"];

/// Clients choose their queries by the three numbers at its start.
pub const MYSQL_VERSION: &str = concat!("8.0.0-waitscope-", env!("CARGO_PKG_VERSION"));

/// As SQL.
const CONSTANTS: [(&str, &str); 12] = [
    ("autocommit", "1"),
    ("character_set_client", "'utf8mb4'"),
    ("character_set_connection", "'utf8mb4'"),
    ("character_set_database", "'utf8mb4'"),
    ("character_set_results", "'utf8mb4'"),
    ("character_set_server", "'utf8mb4'"),
    ("collation_connection", "'utf8mb4_general_ci'"),
    ("lower_case_table_names", "1"),
    ("max_allowed_packet", "1048576"),
    ("performance_schema", "1"),
    ("sql_mode", "'NO_BACKSLASH_ESCAPES,PIPES_AS_CONCAT'"),
    ("version_comment", "'waitscope'"),
];

fn plain_name(token: &Token<'_>) -> String {
    let name = token.unquoted().to_ascii_lowercase();
    let name = name.trim_start_matches("@@");
    ["global.", "session.", "local."]
        .iter()
        .find_map(|scope| name.strip_prefix(scope))
        .unwrap_or(name)
        .to_owned()
}

/// The SQL for `@@name`. The comments let a column's name be put back as it was typed.
pub fn variable(token: &Token<'_>) -> Result<String> {
    let name = plain_name(token);
    let is_ours = Variable::ALL.iter().any(|it| it.full_name() == name)
        || ["bind_address", "datadir", "hostname", "port", "server_uuid", "socket"]
            .contains(&&*name);
    let value = match CONSTANTS.iter().find(|(own, _)| *own == name) {
        Some((_, value)) => (*value).to_owned(),
        None if name == "version" => quoted(MYSQL_VERSION),
        None if is_ours => {
            format!("(SELECT VARIABLE_VALUE FROM global_variables WHERE VARIABLE_NAME = '{name}')")
        }
        None => {
            return Err(Cause::UnknownVariable.with(format!("unknown system variable '{name}'")));
        }
    };
    Ok(format!("coalesce(/*{}*/{value}, NULL/*@@*/)", token.text))
}

pub fn restore_variables(name: &str) -> String {
    let mut pieces = name.split("coalesce(/*@@");
    let restore = |piece: &str| match piece.split_once("*/").zip(piece.split_once("/*@@*/)")) {
        Some(((name, _), (_, rest))) => format!("@@{name}{rest}"),
        None => format!("coalesce(/*@@{piece}"),
    };
    pieces.next().map(str::to_owned).into_iter().chain(pieces.map(restore)).collect()
}

/// Takes the settings that drivers send by themselves, which change nothing here. `words` follow `SET`.
pub fn set(words: &[Token<'_>]) -> Result<()> {
    const IGNORED: [&str; 11] = [
        "names",
        "character",
        "charset",
        "collation_",
        "autocommit",
        "sql_mode",
        "time_zone",
        "transaction",
        "tx_",
        "log_slow_",
        "session_track_",
    ];
    let mut depth = 0;
    let ends_item = |token: &Token<'_>| {
        depth += i32::from(token.is("(")) - i32::from(token.is(")"));
        depth == 0 && token.is(",")
    };
    for item in words.split(ends_item) {
        let name = item
            .iter()
            .find(|it| !it.is("SESSION") && !it.is("LOCAL"))
            .map(plain_name)
            .unwrap_or_default();
        if name == "global" || name == "persist" || Variable::named(&name).is_ok() {
            return Err(Cause::Denied
                .with("variables are read-only while the agent runs; start it with --set"));
        }
        if !name.ends_with("_timeout") && !IGNORED.iter().any(|prefix| name.starts_with(prefix)) {
            return Err(Cause::UnknownVariable.with(format!("unknown system variable '{name}'")));
        }
    }
    Ok(())
}

/// The SQL that stands for `information_schema.NAME`, if that is not one of our own tables.
pub fn information_schema(name: &Token<'_>) -> Option<String> {
    let schema =
        |body: &Body| if matches!(body, Body::View(_)) { "'sys'" } else { "'performance_schema'" };
    let (columns, rows): (&[&str], Vec<String>) = if name.is("tables") {
        let kind =
            |body: &Body| if matches!(body, Body::View(_)) { "'VIEW'" } else { "'BASE TABLE'" };
        let row = |it: &crate::tables::Relation| {
            format!(
                "{}, '{}', {}, {}",
                schema(&it.body),
                it.name,
                kind(&it.body),
                quoted(&it.about)
            )
        };
        (
            &["TABLE_SCHEMA", "TABLE_NAME", "TABLE_TYPE", "TABLE_COMMENT"],
            RELATIONS.iter().map(row).collect(),
        )
    } else if name.is("columns") {
        let rows = RELATIONS.iter().flat_map(|it| {
            let row = move |(at, column): (usize, &crate::tables::Column)| {
                format!(
                    "{}, '{}', '{}', {at}, '{}'",
                    schema(&it.body),
                    it.name,
                    column.name,
                    column.kind.data_type()
                )
            };
            (1..).zip(&it.columns).map(row)
        });
        (
            &["TABLE_SCHEMA", "TABLE_NAME", "COLUMN_NAME", "ORDINAL_POSITION", "DATA_TYPE"],
            rows.collect(),
        )
    } else if name.is("schemata") {
        (&["SCHEMA_NAME"], SCHEMAS.map(quoted).into())
    } else {
        return None;
    };
    let columns: Vec<_> = (1..)
        .zip(columns)
        .map(|(at, name)| format!("column{at} COLLATE NOCASE AS {name}"))
        .collect();
    Some(format!("(SELECT {} FROM (VALUES ({})))", columns.join(", "), rows.join("), (")))
}

fn is_parameter(token: &Token<'_>) -> bool {
    token.class == Class::Symbol && token.text == "?"
}

pub fn count_parameters(sql: &str) -> usize {
    tokens(sql).filter(is_parameter).count()
}

/// Writes the values in place of the question marks. One that is missing is an empty string.
pub fn bind(sql: &str, values: &[Value]) -> String {
    let mut values = values.iter();
    let literal = |token: Token<'_>| match is_parameter(&token).then(|| values.next()) {
        None => token.text.to_owned(),
        Some(None) => " '' ".to_owned(),
        Some(Some(Value::Text(text))) => format!(" {} ", quoted(text)),
        Some(Some(Value::Real(real))) if real.is_finite() => format!(" {real:e} "),
        Some(Some(Value::Integer(number))) => format!(" {number} "),
        Some(Some(_)) => " NULL ".to_owned(),
    };
    tokens(sql).map(literal).collect()
}
