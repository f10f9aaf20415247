//! memcached's commands that tune its slabs, its LRU and its crawler.
//!
//! Those that change what memcached keeps change what the guarantee covers. The others are accepted
//! and have no effect.

use std::str::FromStr;
use std::sync::Once;

use super::dump;
use crate::cache::{Automove, Cache};
use crate::protocol::errors::{BAD_FORMAT, ERROR};

const OK: &str = "OK";

/// The reply, or `None` if there is no such command.
pub(super) fn run(cache: &Cache, command: &[u8], arguments: &[&[u8]]) -> Option<&'static str> {
    let outcome = match (command, arguments) {
        (b"slabs", [b"automove", b"ratio", ratio]) => {
            number(ratio).map(|ratio| cache.tune_lru(|lru| lru.automove_ratio = ratio))
        }
        (b"slabs", [b"automove", b"window", seconds]) => set_automove_window(cache, seconds),
        (b"slabs", [b"automove", level]) => set_automove(cache, level),
        (b"lru", &[b"tune", hot, warm, hot_factor, warm_factor]) => {
            tune_queues(cache, [hot, warm], [hot_factor, warm_factor])
        }
        (b"lru", &[b"mode", mode @ (b"flat" | b"segmented")]) => {
            cache.tune_lru(|lru| lru.is_segmented = mode == b"segmented");
            Ok(())
        }
        (b"lru_crawler", [b"crawl", classes]) if dump::classes_named(classes).is_none() => {
            Err(dump::BAD_CLASS)
        }
        (b"slabs", [b"reassign", _, _])
        | (b"lru", [b"temp_ttl", _])
        | (b"lru_crawler", [b"sleep" | b"tocrawl", _]) => ignore(&arguments[1..]),
        (b"slabs", [b"automove", b"freeratio", _]) => ignore(&arguments[2..]),
        (b"lru_crawler", [b"crawl", _] | [b"enable" | b"disable"]) => ignore(&[]),
        _ => return None,
    };
    Some(outcome.map_or_else(|error| error, |()| OK))
}

fn set_automove(cache: &Cache, level: &[u8]) -> Result<(), &'static str> {
    let automove = Automove::from_level(number(level)?).ok_or(ERROR)?;
    cache.tune_lru(|lru| lru.automove = automove);
    Ok(())
}

fn set_automove_window(cache: &Cache, seconds: &[u8]) -> Result<(), &'static str> {
    let seconds @ 3..=1800 = number(seconds)? else {
        return Err("CLIENT_ERROR automove window too low or too high");
    };
    cache.tune_lru(|lru| lru.automove_window = seconds);
    Ok(())
}

/// Each pair is for the hot queue and the warm one.
fn tune_queues(
    cache: &Cache,
    percents: [&[u8]; 2],
    factors: [&[u8]; 2],
) -> Result<(), &'static str> {
    let percents: (u32, u32) = (number(percents[0])?, number(percents[1])?);
    let factors: (f64, f64) = (number(factors[0])?, number(factors[1])?);
    if percents.0.saturating_add(percents.1) > 80 {
        return Err("ERROR hot and warm pcts must not exceed 80");
    }
    if !(factors.0 > 0.0 && factors.1 > 0.0) {
        return Err("ERROR hot/warm age factors must be greater than 0");
    }
    cache.tune_lru(|lru| {
        (lru.hot_percent, lru.warm_percent) = percents;
        (lru.hot_max_factor, lru.warm_max_factor) = factors;
    });
    Ok(())
}

/// For a command that tunes a part of memcached which ebbcache does not have.
fn ignore(numbers: &[&[u8]]) -> Result<(), &'static str> {
    static NOTICE: Once = Once::new();
    numbers.iter().try_for_each(|word| number::<f64>(word).map(drop))?;
    NOTICE.call_once(|| {
        log::info!(
            "slabs reassign, slabs automove freeratio, lru temp_ttl and the tuning of lru_crawler \
             have no effect in ebbcache"
        );
    });
    Ok(())
}

fn number<T: FromStr>(word: &[u8]) -> Result<T, &'static str> {
    str::from_utf8(word).ok().and_then(|word| word.parse().ok()).ok_or(BAD_FORMAT)
}
