//! Words the assessments of a pool's nodes. No value goes into them.

use serde_json::{Value, json};

use super::assessment::Assessment;
use crate::ctl::pool::Answers;
use crate::ctl::prefixes::Listing;
use crate::ctl::report::Report;
use crate::ctl::table::Table;
use crate::ctl::words::{UNKNOWN, bytes, count, percent, ratio};

const PREFIX_ROWS: usize = 12;
const MIB: f64 = (1 << 20) as f64;
/// The uses of memcached's pages, in words and by their names in JSON.
const USES: [(&str, &str); 4] = [
    ("Live items", "live_bytes"),
    ("Expired items", "expired_bytes"),
    ("Slab waste: ends of slots", "slot_waste_bytes"),
    ("Slab waste: empty slots", "empty_slot_bytes"),
];

type Nodes = [(String, Assessment)];

pub(super) fn describe(Answers { given, failures }: Answers<Assessment>) -> Report {
    let prefixes = Listing::sum(given.iter().map(|(_, node)| &node.prefixes));
    let json = json!({
        "nodes": given.iter().map(|(name, node)| node_json(name, node)).collect::<Value>(),
        "prefixes": prefixes.json(PREFIX_ROWS),
    });
    let parts = [
        memory_table(&given).to_string(),
        prefixes.table(PREFIX_ROWS).to_string(),
        compression_line(&given),
        node_table(&given).to_string(),
        conclusion(&given),
    ];
    let parts: Vec<_> =
        parts.into_iter().filter(|it| !given.is_empty() && !it.is_empty()).collect();
    Report { text: parts.join("\n"), json, failures }
}

/// By [`USES`]. The figures come from different moments, so each is kept within the next.
fn uses(node: &Assessment) -> [f64; 4] {
    let item_bytes = node.slabs.item_bytes.max(node.live_bytes);
    let slot_bytes = node.slabs.slot_bytes.max(item_bytes);
    let empty_bytes = (node.slabs.page_bytes - slot_bytes).max(0.0);
    [node.live_bytes, item_bytes - node.live_bytes, slot_bytes - item_bytes, empty_bytes]
}

fn sum(nodes: &Nodes, figure: impl Fn(&Assessment) -> f64) -> f64 {
    nodes.iter().map(|(_, node)| figure(node)).sum()
}

fn memory_table(nodes: &Nodes) -> Table {
    let total = sum(nodes, |node| uses(node).iter().sum());
    let mut table = Table::new(&["MEMCACHED'S MEMORY", ">SHARE", ">SIZE"]);
    for (nth, (name, _)) in USES.into_iter().enumerate() {
        let size = sum(nodes, |node| uses(node)[nth]);
        table.add([name.into(), percent(ratio(size, total)), bytes(size)]);
    }
    table.add(["In all".into(), String::new(), bytes(total)]);
    table
}

fn compression_line(nodes: &Nodes) -> String {
    let values = sum(nodes, |node| node.savings.map_or(0.0, |it| it.values as f64));
    let before = sum(nodes, |node| node.savings.map_or(0.0, |it| it.value_bytes));
    let after = sum(nodes, |node| node.savings.map_or(0.0, |it| it.stored_bytes));
    match ratio(after, before) {
        Some(share) if values > 0.0 => format!(
            "Values compress to {:.0}% of their size, judging by a sample of {values}.\n",
            100.0 * share
        ),
        _ => String::new(),
    }
}

fn node_table(nodes: &Nodes) -> Table {
    let mut table =
        Table::new(&["NODE", "SERVER", ">LIVE ITEMS", ">-m NOW", ">EBBCACHE", ">--compress"]);
    for (name, node) in nodes {
        table.add([
            name.clone(),
            node.server.clone(),
            count(node.live_items),
            format!("{:.0}", node.limit_bytes / MIB),
            node.needed_mib.to_string(),
            node.needed_compressed_mib.map_or(UNKNOWN.into(), |mib| mib.to_string()),
        ]);
    }
    table
}

fn conclusion(nodes: &Nodes) -> String {
    let mut text = String::new();
    for (name, _) in nodes.iter().filter(|(_, node)| node.has_flash) {
        text +=
            &format!("{name} uses extstore. Its values there are left out, and need --flash.\n");
    }
    let plain = nodes.iter().map(|(_, node)| node.needed_mib).max().unwrap_or(0);
    text += &format!("For the same live data, ebbcache needs -m {plain}");
    text += if nodes.len() > 1 { " on the fullest node" } else { "" };
    if nodes.iter().any(|(_, node)| node.needed_compressed_mib.is_some()) {
        let needed = |node: &Assessment| node.needed_compressed_mib.unwrap_or(node.needed_mib);
        let compressed = nodes.iter().map(|(_, node)| needed(node)).max().unwrap_or(0);
        text += &format!(", or -m {compressed} with --compress");
    }
    text + ".\n"
}

fn node_json(name: &str, node: &Assessment) -> Value {
    let mut object = json!({
        "node": name,
        "server": node.server,
        "limit_bytes": node.limit_bytes as u64,
        "live_items": node.live_items as u64,
        "has_extstore": node.has_flash,
        "sampled_values": node.savings.map_or(0, |savings| savings.values),
        "compressed_share": node.savings.and_then(|it| ratio(it.stored_bytes, it.value_bytes)),
        "needed_mib": node.needed_mib,
        "needed_mib_with_compress": node.needed_compressed_mib,
    });
    for ((_, name), size) in USES.into_iter().zip(uses(node)) {
        object[name] = (size as u64).into();
    }
    object
}
