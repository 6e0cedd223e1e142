//! The control socket, and the client for it.

mod client;
mod protocol;
mod server;
mod socket;

pub use self::{client::Client, server::Server, socket::Reservation};
