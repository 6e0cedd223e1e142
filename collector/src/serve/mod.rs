//! The control socket, and the client for it.

mod client;
mod control;
mod door;
pub mod protocol;
mod server;
mod socket;

pub use self::{
    client::Client,
    door::Door,
    server::{Listeners, Server},
    socket::Reservation,
};
