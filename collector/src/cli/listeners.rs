//! From the settings to the sockets that an agent listens on.

use std::net::{Ipv4Addr, SocketAddr, TcpListener};

use anyhow::{Context as _, Result, bail, ensure};

use super::settings::Settings;
use crate::serve::{Listeners, Reservation, mysql::Guard};

/// A port alone is on loopback.
pub fn parse_address(text: &str) -> Result<SocketAddr> {
    let text = text.trim();
    let port = text.trim_start_matches("localhost").trim_start_matches(':').parse::<u16>();
    let address = port.map(|port| (Ipv4Addr::LOCALHOST, port).into()).or_else(|_| text.parse());
    address.ok().with_context(|| {
        format!("expected a port, or an IP address and a port such as 0.0.0.0:9700, not '{text}'")
    })
}

fn listen(address: SocketAddr) -> Result<TcpListener> {
    TcpListener::bind(address).with_context(|| format!("cannot listen on {address}"))
}

fn mysql_guard(settings: &Settings, address: SocketAddr) -> Result<Guard> {
    let password = settings
        .mysql_password_file
        .as_deref()
        .context("--mysql-listen needs --mysql-password-file")?;
    let tls = match (&settings.mysql_tls_cert, &settings.mysql_tls_key) {
        (Some(certificates), Some(key)) => Some((certificates.as_path(), key.as_path())),
        (None, None) => None,
        _ => bail!("give both --mysql-tls-cert and --mysql-tls-key"),
    };
    ensure!(
        tls.is_some() || address.ip().to_canonical().is_loopback(),
        "--mysql-listen {address} is not on loopback, so it needs --mysql-tls-cert and --mysql-tls-key"
    );
    Guard::read(password, tls)
}

pub fn bind(settings: &Settings) -> Result<Listeners> {
    let guarded =
        [&settings.mysql_password_file, &settings.mysql_tls_cert, &settings.mysql_tls_key];
    ensure!(
        settings.mysql_listen.is_some() || guarded.iter().all(|it| it.is_none()),
        "a password and TLS are only for --mysql-listen; --mysql-socket goes by the client's user"
    );
    let remote =
        |address| mysql_guard(settings, address).and_then(|guard| Ok((listen(address)?, guard)));
    let local = |path| Reservation::new(Some(path), settings.read_group);
    Ok(Listeners {
        mysql_remote: settings.mysql_listen.map(remote).transpose()?,
        metrics: settings.metrics_listen.map(listen).transpose()?,
        mysql_local: settings.mysql_socket.as_deref().map(local).transpose()?,
        control: Reservation::new(settings.socket.as_deref(), settings.read_group)?,
    })
}

/// Rows of `global_variables`. MySQL's tools want none of theirs to be NULL.
pub fn facts(listeners: &Listeners) -> Result<Vec<(&'static str, String)>> {
    let hostname = nix::unistd::gethostname().context("cannot read the host's name")?;
    let mysql =
        listeners.mysql_remote.as_ref().map(|(listener, _)| listener.local_addr()).transpose()?;
    let metrics = listeners.metrics.as_ref().map(TcpListener::local_addr).transpose()?;
    let text = |value: Option<String>| value.unwrap_or_default();
    Ok(vec![
        ("bind_address", text(mysql.map(|it| it.ip().to_string()))),
        ("datadir", "/".to_owned()),
        ("hostname", hostname.to_string_lossy().into_owned()),
        ("metrics_address", text(metrics.map(|it| it.to_string()))),
        (
            "mysql_socket",
            text(listeners.mysql_local.as_ref().map(|it| it.path().display().to_string())),
        ),
        ("performance_schema", "ON".to_owned()),
        ("port", mysql.map_or(0, |it| it.port()).to_string()),
        (
            "server_uuid",
            text(std::fs::read_to_string("/proc/sys/kernel/random/uuid").ok()).trim().to_owned(),
        ),
        ("socket", listeners.control.path().display().to_string()),
        ("version", env!("CARGO_PKG_VERSION").to_owned()),
    ])
}
