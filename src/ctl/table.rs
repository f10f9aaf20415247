//! Rows of text in columns, for plain output and for `top`'s screen.

use std::fmt;

/// The space between two columns.
pub(super) const GAP: usize = 2;

pub(super) struct Table {
    /// The first row holds the headings.
    pub(super) rows: Vec<Vec<String>>,
    /// By column: whether it holds numbers, which are aligned to the right.
    pub(super) is_numeric: Vec<bool>,
}

impl Table {
    /// A heading that starts with `>` is that of a column of numbers.
    pub(super) fn new(headings: &[&str]) -> Self {
        let texts = headings.iter().map(|heading| heading.trim_start_matches('>').into());
        let is_numeric = headings.iter().map(|heading| heading.starts_with('>')).collect();
        Self { rows: vec![texts.collect()], is_numeric }
    }

    /// A row may have fewer cells than there are columns.
    pub(super) fn add(&mut self, cells: impl IntoIterator<Item = String>) {
        self.rows.push(cells.into_iter().collect());
    }

    pub(super) fn is_empty(&self) -> bool {
        self.rows.len() == 1
    }

    pub(super) fn widths(&self) -> Vec<usize> {
        let width = |column| {
            let cells = self.rows.iter().filter_map(|row: &Vec<String>| row.get::<usize>(column));
            cells.map(|cell| cell.chars().count()).max().unwrap_or(0)
        };
        (0..self.is_numeric.len()).map(width).collect()
    }
}

/// A table without rows shows nothing.
impl fmt::Display for Table {
    fn fmt(&self, text: &mut fmt::Formatter<'_>) -> fmt::Result {
        let widths = self.widths();
        for row in self.rows.iter().filter(|_| !self.is_empty()) {
            let columns = row.iter().zip(&widths).zip(&self.is_numeric);
            let cells = columns.map(|((cell, &width), is_numeric)| match is_numeric {
                true => format!("{}{cell}", " ".repeat(width - cell.chars().count())),
                false => format!("{cell}{}", " ".repeat(width - cell.chars().count())),
            });
            writeln!(text, "{}", cells.collect::<Vec<_>>().join(&" ".repeat(GAP)).trim_end())?;
        }
        Ok(())
    }
}
