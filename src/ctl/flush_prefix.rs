//! `ebbctl flush-prefix`.

use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use serde_json::{Value, json};

use super::figures::Figures;
use super::flags::FlushPrefixFlags;
use super::pool::{Answers, Node, Pool};
use super::report::{self, Report};
use super::table::Table;
use super::words::{bytes, count, expect_ok};
use crate::stats::reversible_word;

/// The start of the only error of `flush_prefix` that passes by itself.
const TOO_MANY_RULES: &[u8] = b"SERVER_ERROR too many prefixes";
const RETRY: Duration = Duration::from_millis(100);

pub(super) fn run(pool: &Pool, flags: &FlushPrefixFlags) -> Report {
    let (prefix, word) = (&flags.prefix, reversible_word(&flags.prefix));
    if let Some(start) = word.strip_suffix('*') {
        let advice = if start.is_empty() { "" } else { "; leave it out to match every ending" };
        report::warn(&format!(
            "* is not a wildcard: only keys that start with {word} match{advice}"
        ));
    }
    if flags.dry_run {
        return describe_estimates(&word, pool.ask_each(|node| estimate(node, &word)));
    }
    let Answers { given, failures } = pool.ask_each(|node| flush(node, prefix));
    let nodes: Value = given.iter().map(|(node, ())| json!({ "node": node })).collect();
    Report {
        text: format!("Flushed {word} on {} of {} nodes.\n", given.len(), pool.nodes.len()),
        json: json!({ "prefix": word, "dry_run": false, "nodes": nodes }),
        failures,
    }
}

fn flush(node: &Node, prefix: &[u8]) -> anyhow::Result<()> {
    let (mut connection, start) = (node.connect()?, Instant::now());
    loop {
        connection.send(&[b"flush_prefix ", prefix, b"\r\n"].concat())?;
        let reply = connection.read_line().context("no reply (a proxy does not pass it on)")?;
        if !reply.starts_with(TOO_MANY_RULES) || start.elapsed() >= node.timeout {
            return expect_ok(reply, "flush_prefix");
        }
        thread::sleep(RETRY);
    }
}

/// The items that match, and their size in RAM and on flash.
fn estimate(node: &Node, word: &str) -> anyhow::Result<[f64; 2]> {
    let mut connection = node.connect()?;
    ensure!(Figures::read(&mut connection, "")?.is_ebbcache(), "it is not ebbcache");
    let below = Figures::read(&mut connection, &format!("keyspace {word}"));
    let below = below.context("cannot sample its keys")?;
    let items = below.number("total:items").context("it is too old to estimate a prefix")?;
    Ok([items, below.number_or_zero("total:bytes") + below.number_or_zero("total:flash_bytes")])
}

fn describe_estimates(word: &str, Answers { given, failures }: Answers<[f64; 2]>) -> Report {
    let [items, size] = [0, 1].map(|nth| given.iter().map(|(_, it)| it[nth]).sum::<f64>());
    let mut table = Table::new(&["NODE", ">ITEMS", ">SIZE"]);
    let mut nodes = Vec::new();
    for (node, [items, size]) in &given {
        table.add([node.clone(), count(*items), bytes(*size)]);
        nodes.push(json!({ "node": node, "items": *items as u64, "bytes": *size as u64 }));
    }
    let finding = match () {
        () if given.is_empty() => String::new(),
        () if items > 0.0 => {
            format!("About {} items ({}) start with {word}\n", count(items), bytes(size))
        }
        () => {
            format!("No sampled key starts with {word} (under 0.1% of the memory can be missed)\n")
        }
    };
    Report {
        text: format!("{table}{finding}Nothing was removed.\n"),
        json: json!({
            "prefix": word,
            "dry_run": true,
            "items": items as u64,
            "bytes": size as u64,
            "nodes": nodes,
        }),
        failures,
    }
}
