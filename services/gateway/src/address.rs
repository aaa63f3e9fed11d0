//! The URLs of servers and of a proxy, as an operator writes them.

use std::{fmt, net::Ipv6Addr, os::unix::net::SocketAddr, path::PathBuf, str::FromStr};

use axum::http::{
    HeaderValue, Uri,
    uri::{Authority, Scheme},
};
use base64::{Engine, engine::general_purpose::STANDARD};
use percent_encoding::percent_decode_str;

/// An `http` or `https` URL, perhaps with a path that every request's path is appended to; or
/// `unix:///path` for plain HTTP on a Unix socket.
#[derive(Clone, Debug)]
pub struct BaseUrl {
    pub(crate) scheme: Scheme,
    pub(crate) authority: Authority,
    pub(crate) path: String,
    pub socket: Option<PathBuf>,
}

impl BaseUrl {
    /// Synapse writes `unix:/path`, so that counts too.
    fn of_socket(after_scheme: &str) -> Result<Self, &'static str> {
        let path = after_scheme.strip_prefix("//").unwrap_or(after_scheme);
        if !path.starts_with('/') || path.ends_with('/') || path.contains(char::is_control) {
            return Err("expected a socket's absolute path, such as unix:///run/synapse.sock");
        }
        SocketAddr::from_pathname(path)
            .map_err(|_| "the path is too long for a socket: choose one of under 104 bytes")?;
        Ok(Self {
            scheme: Scheme::HTTP,
            authority: Authority::from_static("localhost"),
            path: String::new(),
            socket: Some(path.into()),
        })
    }
}

impl FromStr for BaseUrl {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        const EXPECTED: &str =
            "expected http://HOST:PORT or https://HOST, with no user or query, or unix:///PATH";
        let (scheme, rest) = text.trim().split_once(':').ok_or(EXPECTED)?;
        if scheme.eq_ignore_ascii_case("unix") {
            return Self::of_socket(rest);
        }
        let authority = rest.strip_prefix("//").and_then(|it| it.split(['/', '?', '#']).next());
        check_host_and_port(authority.filter(|it| !it.contains('@')).ok_or(EXPECTED)?)?;
        let uri: Uri = text.trim().parse().map_err(|_| EXPECTED)?;
        let scheme = uri.scheme().filter(|it| [Scheme::HTTP, Scheme::HTTPS].contains(it));
        match (scheme.cloned(), uri.authority().cloned(), uri.query()) {
            _ if uri.path().trim_end_matches('/').ends_with("/_matrix") => {
                Err("leave out /_matrix, which keywell adds to each request")
            }
            (Some(scheme), Some(authority), None) => {
                let path = uri.path().trim_end_matches('/').into();
                Ok(Self { scheme, authority, path, socket: None })
            }
            _ => Err(EXPECTED),
        }
    }
}

impl fmt::Display for BaseUrl {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.socket {
            Some(socket) => write!(formatter, "unix://{}", socket.display()),
            None => write!(formatter, "{}://{}{}", self.scheme, self.authority, self.path),
        }
    }
}

/// `Uri` takes a port that it can't read for no port, and nearly anything for a host.
fn check_host_and_port(authority: &str) -> Result<(), &'static str> {
    let (host, port) = match authority.rsplit_once(':') {
        Some(parts) if !authority.ends_with(']') => parts,
        _ => (authority, ""),
    };
    if !is_host(host) {
        return Err("expected a host's name or address after the //, \
                    such as http://synapse:8008, http://127.0.0.1:8008 or http://[::1]:8008");
    }
    if !port.is_empty() && !port.parse::<u16>().is_ok_and(|port| port > 0) {
        return Err("expected a port from 1 to 65535, such as http://synapse:8008");
    }
    Ok(())
}

fn is_host(host: &str) -> bool {
    if let Some(address) = host.strip_prefix('[').and_then(|it| it.strip_suffix(']')) {
        return address.split('%').next().is_some_and(|it| it.parse::<Ipv6Addr>().is_ok());
    }
    let labels = Vec::from_iter(host.strip_suffix('.').unwrap_or(host).split('.'));
    if labels.iter().all(|label| label.bytes().all(|byte| byte.is_ascii_digit())) {
        return labels.len() <= 4 && labels.iter().all(|label| label.parse::<u8>().is_ok());
    }
    let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b"-_".contains(&byte);
    labels.iter().all(|label| (1..64).contains(&label.len()) && label.bytes().all(is_plain))
}

/// An HTTP proxy. Neither its text nor its parser's errors show the credentials.
#[derive(Clone)]
pub struct ProxyUrl {
    pub(crate) uri: Uri,
    pub(crate) authorization: Option<HeaderValue>,
}

impl FromStr for ProxyUrl {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        const EXPECTED: &str = "expected http://HOST:PORT or http://USER:PASSWORD@HOST:PORT";
        let parts = text.trim().split_once("://");
        let (_, rest) = parts.filter(|it| it.0.eq_ignore_ascii_case("http")).ok_or(EXPECTED)?;
        let (credentials, address) = rest.rsplit_once('@').unwrap_or(("", rest));
        let address = address.trim_end_matches('/');
        if address.contains(['/', '?', '#']) {
            return Err(EXPECTED);
        }
        check_host_and_port(address)?;
        let uri = format!("http://{address}").parse().map_err(|_| EXPECTED)?;
        if credentials.is_empty() {
            return Ok(Self { uri, authorization: None });
        }
        let colon = if credentials.contains(':') { "" } else { ":" };
        let basic = Vec::from_iter(percent_decode_str(credentials).chain(colon.bytes()));
        let basic = format!("Basic {}", STANDARD.encode(basic));
        let mut authorization = HeaderValue::try_from(basic).map_err(|_| EXPECTED)?;
        authorization.set_sensitive(true);
        Ok(Self { uri, authorization: Some(authorization) })
    }
}

impl fmt::Display for ProxyUrl {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.uri.fmt(formatter)
    }
}
