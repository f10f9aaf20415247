//! The syntax of `-l`: `[notls:|btls:|mtls:][proto[NAME]:][tag[NAME]:]HOST[:PORT]`.

use anyhow::{Context, bail, ensure};

use super::settings::{ClientCertificates, Endpoint, ListenAddress, Protocol};

/// The settings of an `-l` entry that has no prefix or port of its own.
pub(super) struct Defaults {
    pub(super) port: u16,
    pub(super) protocol: Protocol,
    /// Set with `-Y` or `-S`. Each works in only one protocol, so no entry may enable another.
    pub(super) protocol_is_fixed: bool,
    pub(super) tls: Option<ClientCertificates>,
}

pub(super) fn entries(list: &str) -> impl Iterator<Item = &str> {
    list.split([',', ';']).map(str::trim).filter(|entry| !entry.is_empty())
}

pub(super) fn endpoints(list: &str, defaults: &Defaults) -> anyhow::Result<Vec<Endpoint>> {
    let endpoints = entries(list)
        .map(|entry| endpoint(entry, defaults).with_context(|| format!("-l {entry}")))
        .collect::<anyhow::Result<Vec<_>>>()?;
    ensure!(!endpoints.is_empty(), "-l names no address");
    Ok(endpoints)
}

fn endpoint(entry: &str, defaults: &Defaults) -> anyhow::Result<Endpoint> {
    let (mut tls, mut protocol) = (defaults.tls, defaults.protocol);
    let mut address = entry;
    while let Some((prefix, rest)) = address.split_once(':') {
        if let Some(chosen) = tls_prefix(prefix) {
            ensure!(defaults.tls.is_some(), "the prefix {prefix}: needs -Z");
            tls = chosen;
        } else if let Some(name) = between(prefix, "proto[", "]") {
            protocol = named_protocol(name, defaults)?;
        } else if !is_tag(prefix) {
            break;
        }
        address = rest;
    }
    Ok(Endpoint { place: place(address, defaults.port)?, protocol, tls })
}

fn tls_prefix(prefix: &str) -> Option<Option<ClientCertificates>> {
    match prefix {
        "notls" => Some(None),
        "btls" => Some(Some(ClientCertificates::Ignored)),
        "mtls" => Some(Some(ClientCertificates::Required)),
        _ => None,
    }
}

/// Tags matter only to memcached's proxy, so they are parsed and ignored.
fn is_tag(prefix: &str) -> bool {
    between(prefix, "tag[", "]").or_else(|| between(prefix, "tag_", "_")).is_some()
}

fn between<'a>(text: &'a str, open: &str, close: &str) -> Option<&'a str> {
    text.strip_prefix(open)?.strip_suffix(close)
}

fn named_protocol(name: &str, defaults: &Defaults) -> anyhow::Result<Protocol> {
    let protocol = match name {
        "ascii" => Protocol::Ascii,
        "binary" => Protocol::Binary,
        "negotiating" | "auto" if defaults.protocol_is_fixed => defaults.protocol,
        "negotiating" | "auto" => Protocol::Auto,
        "proxy" => bail!("the proxy is not supported"),
        _ => bail!("expected proto[ascii], proto[binary] or proto[negotiating]"),
    };
    ensure!(
        !defaults.protocol_is_fixed || protocol == defaults.protocol,
        "-Y allows only the ascii protocol, and -S only the binary one"
    );
    Ok(protocol)
}

pub(super) fn place(address: &str, default_port: u16) -> anyhow::Result<ListenAddress> {
    let (host, port) = if let Some(bracketed) = address.strip_prefix('[') {
        match bracketed.split_once(']').context("the [ is not closed")? {
            (host, "") => (host, None),
            (host, rest) => (host, Some(rest.strip_prefix(':').context("expected [HOST]:PORT")?)),
        }
    } else {
        match address.split_once(':') {
            // More than one colon makes a bare IPv6 address.
            Some((host, port)) if !port.contains(':') => (host, Some(port)),
            _ => (address, None),
        }
    };
    ensure!(!host.is_empty(), "the host is missing; * stands for every interface");
    let port = match port {
        None => default_port,
        Some("-1") => 0,
        Some(port) => port.parse().ok().context("expected a port from 0 to 65535")?,
    };
    Ok(ListenAddress::Tcp { host: host.into(), port })
}
