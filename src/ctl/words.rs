//! Numbers and foreign text, worded for a terminal.

use anyhow::{anyhow, bail};

use crate::client::{Garbage, Reply};

/// Stands for a figure that is not known.
pub(super) const UNKNOWN: &str = "-";

/// Escapes what could move a terminal's cursor or change its state.
pub(super) fn printable(text: &str) -> String {
    let show = |letter: char| match letter.is_control() {
        true => letter.escape_default().to_string(),
        false => letter.to_string(),
    };
    text.chars().map(show).collect()
}

/// Succeeds for the reply `OK`, and words any other as an error.
pub(super) fn expect_ok(line: &[u8], command: &str) -> anyhow::Result<()> {
    match Reply::parse(line)? {
        Reply::Done => Ok(()),
        Reply::UnknownCommand => bail!("it has no `{command}`: it is not ebbcache, or is too old"),
        Reply::Error => Err(anyhow!("{}", line.escape_ascii())),
        _ => Err(Garbage::of(line).into()),
    }
}

/// Three significant digits, as in `12.3k`.
pub(super) fn count(number: f64) -> String {
    scaled(number, 1000.0, ["", "k", "M", "G", "T"])
}

/// Three significant digits, as in `12.3 MiB`.
pub(super) fn bytes(number: f64) -> String {
    scaled(number, 1024.0, [" B", " KiB", " MiB", " GiB", " TiB"])
}

fn scaled(mut number: f64, step: f64, units: [&str; 5]) -> String {
    let mut unit = 0;
    while number >= 999.5 && unit + 1 < units.len() {
        (number, unit) = (number / step, unit + 1);
    }
    let decimals = match number {
        _ if unit == 0 => usize::from(number < 9.95 && number.fract() != 0.0),
        ..9.995 => 2,
        ..99.95 => 1,
        _ => 0,
    };
    format!("{number:.decimals$}{}", units[unit])
}

/// `None` if `whole` is zero.
pub(super) fn ratio(part: f64, whole: f64) -> Option<f64> {
    (whole > 0.0).then(|| part / whole)
}

pub(super) fn percent(share: Option<f64>) -> String {
    share.map_or(UNKNOWN.into(), |share| format!("{:.1}%", 100.0 * share))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_number_never_rounds_up_to_four_digits() {
        let numbers = [0.0, 0.26, 7.0, 12.4, 999.4, 999.6, 9996.0, 99_960.0, 2.5e6];
        let expected = ["0", "0.3", "7", "12", "999", "1.00k", "10.0k", "100k", "2.50M"];
        assert_eq!(numbers.map(count), expected);
        assert_eq!([512.0, 1000.0, 3e9].map(bytes), ["512 B", "0.98 KiB", "2.79 GiB"]);
    }
}
