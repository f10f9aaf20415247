//! Real values, for the workloads of `--compress`. They are read from paths that the user gives.

use std::path::Path;
use std::sync::OnceLock;

use anyhow::{Context, Result, ensure};
use serde_json::Value;

use crate::data::{self, Item, LARGEST_VALUE};

/// The fields of a record that make a row.
const ROW_FIELDS: [&str; 10] = [
    "id",
    "acno",
    "title",
    "all_artists",
    "dateText",
    "medium",
    "acquisitionYear",
    "height",
    "width",
    "url",
];

static SETS: [OnceLock<Vec<Vec<u8>>>; 3] = [const { OnceLock::new() }; 3];

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Records {
    Json,
    /// Some fields of each JSON record, as Python pickles a dictionary.
    Rows,
    Pages,
}

impl Records {
    pub const ALL: [Self; 3] = [Self::Json, Self::Rows, Self::Pages];

    pub fn name(self) -> &'static str {
        ["JSON records", "pickled rows", "HTML pages"][self as usize]
    }

    pub fn is_loaded(self) -> bool {
        SETS[self as usize].get().is_some()
    }

    /// Ids beyond the number of records use them again.
    pub fn value(self, id: u64) -> &'static [u8] {
        let values = SETS[self as usize].get().expect("the workload has checked for the records");
        &values[id as usize % values.len()]
    }

    pub fn item(self, id: u64) -> Item {
        Item { records: Some(self), ..Item::new(id, self.value(id).len() as u32) }
    }

    fn fill(self, mut values: Vec<Vec<u8>>, path: &Path) -> Result<()> {
        values.retain(|value| (2..=LARGEST_VALUE as usize).contains(&value.len()));
        ensure!(!values.is_empty(), "{} holds no {}", path.display(), self.name());
        data::seeded().shuffle(&mut values);
        SETS[self as usize].get_or_init(|| values);
        Ok(())
    }
}

/// Reads an .xz file with one JSON object on each line.
pub fn load_records(path: &Path) -> Result<()> {
    let text = data::unpack(path)?;
    let lines = text.split(|&byte| byte == b'\n').filter(|line| !line.is_empty());
    let rows = lines.clone().map(|line| Ok(pickle(&serde_json::from_slice(line)?)));
    let rows = rows.collect::<Result<_>>();
    Records::Rows
        .fill(rows.with_context(|| format!("{} is not JSON lines", path.display()))?, path)?;
    Records::Json.fill(lines.map(Vec::from).collect(), path)
}

/// Reads the .html files of a folder.
pub fn load_pages(folder: &Path) -> Result<()> {
    let entries = folder.read_dir().with_context(|| format!("cannot list {}", folder.display()))?;
    let mut paths = entries.map(|entry| Ok(entry?.path())).collect::<Result<Vec<_>>>()?;
    paths.retain(|path| path.extension().is_some_and(|extension| extension == "html"));
    paths.sort();
    Records::Pages.fill(paths.iter().map(std::fs::read).collect::<Result<_, _>>()?, folder)
}

/// Version 4 of Python's pickle format, for a dictionary of strings, integers and nulls.
fn pickle(record: &Value) -> Vec<u8> {
    const MEMOIZE: u8 = 0x94;
    let string = |text: &str| {
        let head = match u8::try_from(text.len()) {
            Ok(length) => vec![0x8c, length],
            Err(_) => [b"X", &(text.len() as u32).to_le_bytes()[..]].concat(),
        };
        [&head, text.as_bytes(), &[MEMOIZE]].concat()
    };
    let mut body = vec![b'}', MEMOIZE, b'('];
    for field in ROW_FIELDS {
        body.extend(string(field));
        body.extend(match (&record[field], record[field].as_i64()) {
            (_, Some(number @ 0..0x100)) => vec![b'K', number as u8],
            (_, Some(number @ 0..0x1_0000)) => [b"M", &(number as u16).to_le_bytes()[..]].concat(),
            (_, Some(number)) => [b"J", &(number as i32).to_le_bytes()[..]].concat(),
            (Value::Null, _) => vec![b'N'],
            (Value::String(text), _) => string(text),
            (other, _) => string(&other.to_string()),
        });
    }
    body.extend(b"u.");
    [&[0x80, 4, 0x95], &(body.len() as u64).to_le_bytes()[..], &body].concat()
}
