//! Draws the pool in the terminal, and reads the user's keys.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use anyhow::Context;
use ratatui::crossterm::event::{self, Event, KeyCode, KeyModifiers};
use ratatui::layout::{Alignment, Constraint, Layout, Rect};
use ratatui::style::Stylize;
use ratatui::text::Line;
use ratatui::widgets::{self, Paragraph, Row};
use ratatui::{DefaultTerminal, Frame};
use signal_hook::consts::{SIGINT, SIGTERM};

use super::overview::{NO_KEYS, Overview};
use super::reading::MEASURES;
use crate::ctl::table::{GAP, Table};

const REDRAW_INTERVAL: Duration = Duration::from_millis(200);
/// From this width on, the hot keys and the prefixes stand side by side.
const WIDE_COLUMNS: u16 = 120;
/// The first column is cut to this width before another column is dropped.
const LEAST_FIRST_COLUMN: usize = 24;
const MOST_FAILURES_SHOWN: usize = 3;
const HELP: &str = "q quit   r w b hot keys by reads, writes, bytes   up down scroll the nodes";

/// What the user has chosen to see.
#[derive(Default)]
struct View {
    /// An index into [`MEASURES`].
    measure: usize,
    scrolled_rows: usize,
}

/// Returns when the user quits, or at a signal to stop.
pub(super) fn show(latest: impl Fn() -> Overview) -> anyhow::Result<()> {
    // These signals would otherwise end the process with the terminal still in raw mode. SIGHUP
    // has to end it, because crossterm reads a terminal that has closed in an endless loop.
    let is_told_to_stop = Arc::new(AtomicBool::new(false));
    for signal in [SIGINT, SIGTERM] {
        signal_hook::flag::register(signal, Arc::clone(&is_told_to_stop))?;
    }
    let outcome = ratatui::try_init()
        .context("cannot use the terminal; try --once")
        .and_then(|mut terminal| interact(&mut terminal, latest, &is_told_to_stop));
    _ = ratatui::try_restore();
    outcome
}

fn interact(
    terminal: &mut DefaultTerminal,
    latest: impl Fn() -> Overview,
    is_told_to_stop: &AtomicBool,
) -> anyhow::Result<()> {
    let mut view = View::default();
    while !is_told_to_stop.load(Relaxed) {
        terminal.draw(|frame| view.draw(frame, &latest()))?;
        if event::poll(REDRAW_INTERVAL)?
            && let Event::Key(key) = event::read()?
        {
            match key.code {
                KeyCode::Char('q') | KeyCode::Esc => break,
                KeyCode::Char('c') if key.modifiers.contains(KeyModifiers::CONTROL) => break,
                KeyCode::Up => view.scrolled_rows = view.scrolled_rows.saturating_sub(1),
                KeyCode::Down => view.scrolled_rows += 1,
                KeyCode::Char(letter) => {
                    let chosen = MEASURES.iter().position(|measure| measure.starts_with(letter));
                    view.measure = chosen.unwrap_or(view.measure);
                }
                _ => {}
            }
        }
    }
    Ok(())
}

impl View {
    fn draw(&mut self, frame: &mut Frame<'_>, overview: &Overview) {
        let (mut nodes, failures) = (overview.node_table(), overview.failures());
        let height = usize::from(frame.area().height);
        let failure_rows = failures.len().min(MOST_FAILURES_SHOWN);
        let most_node_rows =
            if overview.has_keys() { height / 2 } else { height.saturating_sub(5) };
        let node_rows = nodes.rows.len().min(most_node_rows.saturating_sub(failure_rows).max(2));
        let [title_area, node_area, failure_area, _, key_area, help_area] = Layout::vertical([
            Constraint::Length(1),
            Constraint::Length(node_rows as u16),
            Constraint::Length(failure_rows as u16),
            Constraint::Length(1),
            Constraint::Fill(1),
            Constraint::Length(1),
        ])
        .areas(frame.area());

        let (up, all) = (overview.readings().count(), overview.nodes.len());
        let hidden_rows = nodes.rows.len() - node_rows;
        let more = if hidden_rows > 0 { format!(", {hidden_rows} out of view") } else { "".into() };
        frame.render_widget(format!("ebbctl top: {up} of {all} nodes up{more}").bold(), title_area);
        self.scrolled_rows = self.scrolled_rows.min(hidden_rows);
        nodes.rows.drain(1..=self.scrolled_rows);
        draw_table(frame, &nodes, node_area);
        let failures = failures.iter().map(|it| Line::from(format!("{}: {}", it.node, it.error)));
        frame.render_widget(Paragraph::new(failures.collect::<Vec<_>>()).red(), failure_area);
        if overview.has_keys() {
            self.draw_keys(frame, overview, key_area);
        } else if up > 0 {
            frame.render_widget(NO_KEYS, key_area);
        }
        frame.render_widget(HELP.dim(), help_area);
    }

    fn draw_keys(&self, frame: &mut Frame<'_>, overview: &Overview, area: Rect) {
        let halves = match area.width {
            WIDE_COLUMNS.. => Layout::horizontal([3, 2].map(Constraint::Fill)).spacing(3),
            _ => Layout::vertical([1, 1].map(Constraint::Fill)).spacing(1),
        };
        let [hot_area, prefix_area] = halves.areas(area);
        draw_table(frame, &overview.hot_key_table(self.measure, hot_area.height.into()), hot_area);
        // Two rows are for the headings and for the prefixes that are not listed.
        let prefix_rows = usize::from(prefix_area.height.saturating_sub(2)).max(1);
        draw_table(frame, &overview.prefixes().table(prefix_rows), prefix_area);
    }
}

/// Where the table is too wide, its first column is cut, and then its last columns are dropped.
fn draw_table(frame: &mut Frame<'_>, table: &Table, area: Rect) {
    let (mut widths, room) = (table.widths(), usize::from(area.width));
    let rest = |widths: &[usize]| widths[1..].iter().map(|width| GAP + width).sum::<usize>();
    while widths.len() > 2 && widths[0].min(LEAST_FIRST_COLUMN) + rest(&widths) > room {
        widths.pop();
    }
    widths[0] = widths[0].min(room.saturating_sub(rest(&widths)));
    let row = |cells: &Vec<String>| {
        let columns = cells.iter().zip(&widths).zip(&table.is_numeric);
        Row::new(columns.map(|((cell, &width), &is_numeric)| {
            let alignment = if is_numeric { Alignment::Right } else { Alignment::Left };
            Line::from(cut(cell, width)).alignment(alignment)
        }))
    };
    let lengths = widths.iter().map(|&width| Constraint::Length(width as u16));
    let widget = widgets::Table::new(table.rows[1..].iter().map(row), lengths);
    let widget = widget.header(row(&table.rows[0]).reversed()).column_spacing(GAP as u16);
    frame.render_widget(widget, area);
}

/// Leaves out the middle, since keys and addresses tend to differ at their end.
fn cut(text: &str, width: usize) -> String {
    let length = text.chars().count();
    if length <= width {
        return text.into();
    }
    let start = text.chars().take(width.saturating_sub(1) / 2);
    start.chain(['…']).chain(text.chars().skip(length - width / 2)).collect()
}
