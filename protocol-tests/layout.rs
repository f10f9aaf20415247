//! Imports in `src` point one way. This reads the sources and starts no server.

mod examples;
mod imports;

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use imports::Import;

/// A folder below `src`, and its parts from top to bottom. Each may import only those after it.
type Order<'a> = (&'a str, &'a [&'a str]);

/// A new folder or file directly in one of these needs a place in its list, below whatever imports
/// it. In any other folder the order is free, so long as there is one.
const ORDERS: &[Order] = &[("", CRATE), ("cache", CACHE)];

const CRATE: &[&str] = &[
    "testing", "ctl", "server", "restart", "protocol", "stats", "warm", "flash", "client",
    "config", "cache", "sys", "counter",
];

const CACHE: &[&str] = &[
    "testing",
    "operations",
    "maintenance",
    "state",
    "sizing",
    "shard",
    "tier",
    "compression",
    "eviction",
    "invalidation",
    "expiry",
    "index",
    "item",
    "memory",
    "time",
];

#[test]
fn imports_point_one_way() {
    let source = std::path::Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    let imports = imports::find(&|file| std::fs::read_to_string(source.join(file)).ok());
    assert!(imports.iter().any(|import| import.to.starts_with("cache/")), "nothing was read");
    let faults = faults(&imports, ORDERS);
    assert!(faults.is_empty(), "\n{}\n", faults.join("\n"));
}

/// The imports between the parts of one folder, by importer and then by imported. A part is a file
/// or a whole subfolder, so any circle of files is a circle of parts in the folder that holds it.
type Links<'a> = BTreeMap<&'a str, BTreeMap<&'a str, Vec<&'a Import>>>;

fn faults(imports: &[Import], orders: &[Order]) -> Vec<String> {
    let mut folders = BTreeMap::<String, Links>::new();
    for import in imports {
        let (from, to) = (parts(&import.from), parts(&import.to));
        let shared = from.iter().zip(&to).take_while(|(from, to)| from == to).count();
        let links = folders.entry(from[..shared].join("/")).or_default();
        links.entry(from[shared]).or_default().entry(to[shared]).or_default().push(import);
    }
    let check =
        |(folder, links): (&String, &Links)| match orders.iter().find(|(name, _)| name == folder) {
            Some((_, order)) => against_order(links, order),
            None => circles(links),
        };
    folders.iter().flat_map(check).collect()
}

/// The folders on the way to a file, and then its stem. `a.rs` counts as `a/mod.rs`.
fn parts(file: &str) -> Vec<&str> {
    let mut parts: Vec<_> = file.trim_end_matches(".rs").split('/').collect();
    match parts.as_mut_slice() {
        [root @ "lib"] => *root = "mod",
        [.., "mod"] => {}
        _ => parts.push("mod"),
    }
    parts
}

fn against_order(links: &Links, order: &[&str]) -> Vec<String> {
    let place = |part: &str| ["mod"].iter().chain(order).position(|listed| *listed == part);
    let mut faults = Vec::new();
    for (from, targets) in links {
        for (to, imports) in targets {
            let fault = match (place(from), place(to)) {
                (Some(upper), Some(lower)) if upper < lower => continue,
                (Some(_), Some(_)) => format!("`{from}` may not import `{to}`"),
                (None, _) => format!("`{from}` needs a place in protocol-tests/layout.rs"),
                (_, None) => format!("`{to}` needs a place in protocol-tests/layout.rs"),
            };
            faults.extend(imports.iter().map(|import| format!("{fault}: {}", describe(import))));
        }
    }
    faults
}

fn circles(links: &Links) -> Vec<String> {
    let mut seen = BTreeSet::new();
    let circles = links.keys().filter_map(|start| shortest_circle(links, start));
    circles
        .filter(|circle| seen.insert(BTreeSet::from_iter(circle.clone())))
        .map(|circle| {
            let steps = circle.windows(2).map(|step| describe(links[step[0]][step[1]][0]));
            format!("a circle:\n  {}", steps.collect::<Vec<_>>().join("\n  "))
        })
        .collect()
}

/// With `start` at both ends.
fn shortest_circle<'a>(links: &Links<'a>, start: &'a str) -> Option<Vec<&'a str>> {
    let (mut routes, mut reached) = (VecDeque::from([vec![start]]), BTreeSet::new());
    while let Some(route) = routes.pop_front() {
        for &next in links.get(route.last()?).into_iter().flat_map(BTreeMap::keys) {
            let longer = [route.as_slice(), &[next]].concat();
            if next == start {
                return Some(longer);
            }
            routes.extend(reached.insert(next).then_some(longer));
        }
    }
    None
}

fn describe(Import { from, to, path }: &Import) -> String {
    format!("src/{from} imports `{path}` from src/{to}")
}
