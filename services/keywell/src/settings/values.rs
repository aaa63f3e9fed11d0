//! Parsers for the values of settings.

use std::{
    net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, ToSocketAddrs},
    path::{Path, PathBuf},
    time::Duration,
};

use anyhow::{Context, bail};
use bytesize::ByteSize;
use clap::{
    Arg, ArgAction,
    builder::{BoolishValueParser, PossibleValuesParser, TypedValueParser},
};
use keywell_files::text_file;

const LONGEST: Duration = Duration::from_secs(365 * 24 * 3600);

pub fn duration(text: &str) -> Result<Duration, String> {
    let duration = humantime::parse_duration(text).ok().filter(|duration| *duration <= LONGEST);
    duration
        .ok_or_else(|| "expected a time of up to a year with its unit, such as 250ms or 30s".into())
}

pub fn positive_duration(text: &str) -> Result<Duration, String> {
    Some(duration(text)?).filter(|it| !it.is_zero()).ok_or_else(|| "expected more than 0s".into())
}

pub fn bytes(text: &str) -> Result<usize, String> {
    let size = text.trim().trim_start_matches('+').parse::<ByteSize>();
    size.ok()
        .map(|size| size.as_u64() as usize)
        .filter(|bytes| (1..1 << 50).contains(bytes))
        .ok_or_else(|| "expected a number of bytes above 0, bare or with KiB, MiB or GiB".into())
}

pub fn address(text: &str) -> Result<SocketAddr, String> {
    let address = text.to_socket_addrs().ok().and_then(|mut addresses| addresses.next());
    address.ok_or_else(|| "expected an address and a port, such as 0.0.0.0:8470".into())
}

/// Where this machine reaches a listener: `0.0.0.0` and `[::]` are no addresses to call.
pub fn reachable(listener: SocketAddr) -> SocketAddr {
    match listener.ip().to_canonical() {
        IpAddr::V4(ip) if ip.is_unspecified() => (Ipv4Addr::LOCALHOST, listener.port()).into(),
        IpAddr::V6(ip) if ip.is_unspecified() => (Ipv6Addr::LOCALHOST, listener.port()).into(),
        _ => listener,
    }
}

pub fn count(min: u64, max: u64) -> clap::builder::RangedU64ValueParser<usize> {
    clap::builder::RangedU64ValueParser::new().range(min..=max)
}

pub fn one_of<T: Copy + Send + Sync + 'static, const N: usize>(
    choices: [(&'static str, T); N],
) -> impl TypedValueParser<Value = T> {
    let find = move |name: String| choices.iter().find(|it| it.0 == name).map(|it| it.1);
    PossibleValuesParser::new(choices.map(|it| it.0)).try_map(move |it| find(it).ok_or("unknown"))
}

/// For `#[arg]`, which calls these as it does clap's own.
pub trait Switch: Into<Arg> {
    fn on_or_off(self, default: &'static str) -> Arg {
        let arg = self.into().action(ArgAction::Set).value_parser(BoolishValueParser::new());
        arg.value_name("on|off").hide_possible_values(true).default_value(default)
    }

    /// The bare flag turns it on.
    fn off_unless_given(self) -> Arg {
        self.on_or_off("off").num_args(0..=1).default_missing_value("on")
    }
}

impl Switch for Arg {}

/// A secret that is given as it is, or in the file that `<flag>-file` names.
pub fn secret(
    flag: &str,
    value: &Option<String>,
    file: &Option<PathBuf>,
) -> anyhow::Result<Option<String>> {
    let read = |path: &Path| -> anyhow::Result<_> {
        let text = text_file::read(path).with_context(|| format!("{flag}-file"))?;
        Ok(text.trim_end_matches('\n').to_owned())
    };
    match (value, file) {
        (Some(_), Some(_)) => bail!("set {flag} or {flag}-file, not both"),
        (_, Some(path)) => read(path).map(Some),
        _ => Ok(value.clone()),
    }
}
