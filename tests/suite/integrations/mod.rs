//! Other people's tools, each the real one.

mod drivers;
mod exports;
mod html;
mod metrics;
mod mysql;
mod prepared;
pub mod terminal;

use std::{
    io::{Read as _, Write as _},
    net::{TcpListener, TcpStream},
};

/// For a server that cannot say which port it was given.
fn free_address() -> String {
    TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().to_string()
}

/// The head and the body. `None` until the server listens.
fn get(address: &str, path: &str, accept: &str) -> Option<(String, String)> {
    let (mut stream, mut reply) = (TcpStream::connect(address).ok()?, String::new());
    stream.write_all(format!("GET {path} HTTP/1.0\r\nAccept: {accept}\r\n\r\n").as_bytes()).ok()?;
    stream.read_to_string(&mut reply).ok()?;
    reply.split_once("\r\n\r\n").map(|(head, body)| (head.to_owned(), body.to_owned()))
}

/// The value of a series in a page of metrics.
#[track_caller]
fn value(page: &str, series: &str) -> f64 {
    let found = page.lines().find_map(|line| line.strip_prefix(series)?.trim().parse().ok());
    found.unwrap_or_else(|| panic!("no {series} in\n{page}"))
}
