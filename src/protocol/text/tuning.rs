//! memcached's commands that tune its slabs, its LRU, its crawler and extstore.
//!
//! Those that change what memcached keeps change what the guarantee covers. Three of extstore's
//! tune the flash tier. The others are accepted and have no effect.

use std::str::FromStr;
use std::sync::Once;

use super::dump;
use crate::cache::{Automove, Cache};
use crate::protocol::errors::{BAD_FORMAT, ERROR};
use crate::protocol::words;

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
        (b"extstore", [setting, values @ ..]) => tune_flash(cache, setting, values).ok_or(ERROR),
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

/// `extstore SETTING VALUE`. Returns `None` if either word is invalid. As in memcached, the command
/// succeeds without a flash file too, and further words are ignored.
fn tune_flash(cache: &Cache, setting: &[u8], values: &[&[u8]]) -> Option<()> {
    /// memcached takes any prefix of a name, and tries the names in this order.
    const SETTINGS: [&str; 10] = [
        "free_memchunks",
        "item_size",
        "item_age",
        "low_ttl",
        "recache_rate",
        "compact_under",
        "drop_under",
        "max_sleep",
        "max_frag",
        "drop_unread",
    ];
    let integer = |word: &[u8]| u32::try_from(words::unsigned(word)?).ok();
    let tuning = cache.tier().map(|tier| &tier.tuning);
    let name = SETTINGS.into_iter().find(|name| name.as_bytes().starts_with(setting))?;
    match (name, values) {
        ("item_size", [bytes, ..]) => {
            let bytes = integer(bytes)? as usize;
            tuning.inspect(|tuning| tuning.set_least_item_bytes(bytes));
        }
        ("max_frag", [share, ..]) => {
            let share = number(share).ok()?;
            tuning.inspect(|tuning| tuning.set_most_compacted_share(share));
        }
        ("recache_rate", [rate, ..]) => {
            let rate = integer(rate)?;
            tuning.inspect(|tuning| tuning.set_recache_rate(rate));
        }
        ("free_memchunks", [class, count, ..]) => {
            integer(count)
                .and(integer(class))
                .filter(|&class| u64::from(class) < dump::CLASS_NUMBERS)?;
        }
        ("free_memchunks", _) | (_, []) => return None,
        (_, [value, ..]) => {
            static NOTICE: Once = Once::new();
            integer(value)?;
            NOTICE.call_once(|| {
                log::info!(
                    "of the extstore settings, only item_size, max_frag and recache_rate have an \
                     effect in ebbcache"
                );
            });
        }
    }
    Some(())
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
