//! The table: figures, their targets, and whether ebbcache met them.

use std::fmt;

use crate::bench::{Outcome, Outcomes};
use crate::server::{Contender, Kind};

#[derive(Clone, Copy)]
pub enum Unit {
    Count,
    /// A fraction, shown as a percentage.
    Percent,
    Times,
    /// About three significant digits, then this suffix.
    Of(&'static str),
}

impl Unit {
    pub const MIB: Unit = Unit::Of("MiB");

    fn show(self, value: f64) -> String {
        match self {
            Unit::Count => thousands(value),
            Unit::Percent => format!("{}%", rounded(value * 100.0)),
            Unit::Times => format!("{}x", rounded(value)),
            Unit::Of(suffix) => format!("{} {suffix}", rounded(value)).trim_end().to_owned(),
        }
    }
}

fn rounded(value: f64) -> String {
    let decimals = match value.abs() {
        1000.0.. => return thousands(value),
        100.0.. => 1,
        1.0.. => 2,
        _ => 3,
    };
    format!("{value:.decimals$}").trim_end_matches('0').trim_end_matches('.').to_owned()
}

fn thousands(value: f64) -> String {
    let mut digits = format!("{:.0}", value.abs());
    for position in (1..digits.len()).rev().skip(2).step_by(3) {
        digits.insert(position, ',');
    }
    if value < 0.0 { format!("-{digits}") } else { digits }
}

#[derive(Clone, Copy)]
pub struct Target {
    bound: f64,
    is_minimum: bool,
    /// Makes the bound a multiple of this server's figure.
    reference: Option<Kind>,
}

pub const fn at_least(bound: f64) -> Target {
    Target { bound, is_minimum: true, reference: None }
}

pub const fn at_most(bound: f64) -> Target {
    Target { bound, is_minimum: false, reference: None }
}

impl Target {
    pub const fn times(self, reference: Kind) -> Self {
        Target { reference: Some(reference), ..self }
    }

    fn describe(self, unit: Unit) -> String {
        let sign = if self.is_minimum { '≥' } else { '≤' };
        match self.reference {
            Some(kind) => format!("{sign} {} {}", Unit::Times.show(self.bound), kind.name()),
            None => format!("{sign} {}", unit.show(self.bound)),
        }
    }
}

pub struct Report {
    kinds: Vec<Kind>,
    workload: &'static str,
    lines: Vec<String>,
}

impl Report {
    pub fn new(contenders: &[Contender]) -> Self {
        let mut header = vec!["Workload", "Figure"];
        header.extend(contenders.iter().map(|contender| contender.label.as_str()));
        header.extend(["Ratio", "Target", "Result"]);
        let kinds = contenders.iter().map(|contender| contender.kind).collect();
        let mut report = Report { kinds, workload: "", lines: Vec::new() };
        report.push(&header);
        report.push(&vec!["---"; header.len()]);
        report
    }

    pub fn begin(&mut self, workload: &'static str) {
        self.workload = workload;
    }

    pub fn row(&mut self, figure: &str, unit: Unit, values: Outcomes<f64>, targets: &[Target]) {
        let mut cells = vec![self.workload.to_owned(), figure.to_owned()];
        cells.extend(values.0.iter().map(|outcome| match outcome {
            Outcome::NotRun => String::new(),
            Outcome::Failed(reason) => format!("failed: {reason}"),
            Outcome::Done(value) => unit.show(*value),
        }));
        let described: Vec<_> = targets.iter().map(|target| target.describe(unit)).collect();
        let verdicts: Vec<_> = targets.iter().map(|&target| self.judge(target, &values)).collect();
        cells.extend([self.ratios(&values, targets), described.join(", "), verdicts.join(", ")]);
        self.push(&cells);
    }

    /// A row that says why a workload could not run at all.
    pub fn not_run(&mut self, reason: &str) {
        let values = Outcomes(self.kinds.iter().map(|_| Outcome::NotRun).collect());
        self.row(&format!("not run: {reason}"), Unit::Count, values, &[]);
    }

    fn outcome<'a>(&self, kind: Kind, values: &'a Outcomes<f64>) -> &'a Outcome<f64> {
        let column = self.kinds.iter().position(|&candidate| candidate == kind);
        column.map_or(&Outcome::NotRun, |column| &values.0[column])
    }

    /// ebbcache's figure over memcached's, the baseline's, and any other that a target names.
    fn ratios(&self, values: &Outcomes<f64>, targets: &[Target]) -> String {
        let is_shown = |&kind: &Kind| {
            kind != Kind::Pogocache || targets.iter().any(|target| target.reference == Some(kind))
        };
        let ratio = |kind: Kind| {
            let own = self.outcome(Kind::Ebbcache, values).done()?;
            let ratio = own / self.outcome(kind, values).done()?;
            ratio.is_finite().then(|| format!("{ratio:.2}x {}", kind.name()))
        };
        let kinds = [Kind::Memcached, Kind::Pogocache, Kind::Baseline].into_iter();
        kinds.filter(is_shown).filter_map(ratio).collect::<Vec<_>>().join(", ")
    }

    fn judge(&self, target: Target, values: &Outcomes<f64>) -> &'static str {
        let scale = target.reference.map_or(Some(&1.0), |kind| self.outcome(kind, values).done());
        let is_met = match (self.outcome(Kind::Ebbcache, values), scale) {
            (Outcome::Failed(_), _) => false,
            (Outcome::NotRun, _) | (_, None) => return "not judged",
            (Outcome::Done(own), Some(scale)) if target.is_minimum => *own >= target.bound * scale,
            (Outcome::Done(own), Some(scale)) => *own <= target.bound * scale,
        };
        if is_met { "met" } else { "**missed**" }
    }

    fn push(&mut self, cells: &[impl AsRef<str>]) {
        let cells: Vec<_> = cells.iter().map(|cell| escape(cell.as_ref())).collect();
        let line = format!("| {} |", cells.join(" | "));
        eprintln!("{line}");
        self.lines.push(line);
    }
}

/// Failures quote the server, whose words must not break the table or become markup.
fn escape(cell: &str) -> String {
    let cell = cell.replace(char::is_control, " ").replace('\\', "\\\\");
    cell.replace('|', "\\|").replace('<', "\\<").replace('[', "\\[")
}

impl fmt::Display for Report {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        self.lines.iter().try_for_each(|line| writeln!(formatter, "{line}"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::bench::Outcome::{Done, Failed};

    fn row(ebbcache: Outcome<f64>, memcached: Outcome<f64>, targets: &[Target]) -> String {
        let kinds = vec![Kind::Ebbcache, Kind::Memcached];
        let mut report = Report { kinds, workload: "w", lines: Vec::new() };
        report.row("f", Unit::Count, Outcomes(vec![ebbcache, memcached]), targets);
        report.lines.remove(0)
    }

    #[test]
    fn each_target_gets_its_own_verdict() {
        let targets = [at_least(2.0).times(Kind::Memcached), at_most(900.0)];
        assert_eq!(
            row(Done(1_200_000.0), Done(400_000.0), &targets),
            "| w | f | 1,200,000 | 400,000 | 3.00x memcached | ≥ 2x memcached, ≤ 900 | met, **missed** |"
        );
    }

    #[test]
    fn a_failure_misses_its_target_and_stays_in_its_cell() {
        assert_eq!(
            row(Failed("a|b\n<c>".into()), Done(1.0), &[at_most(5.0)]),
            r"| w | f | failed: a\|b \<c> | 1 |  | ≤ 5 | **missed** |"
        );
    }

    #[test]
    fn a_target_without_its_peer_is_not_judged() {
        let line = row(Done(2.0), Done(1.0), &[at_least(1.0).times(Kind::Pogocache)]);
        assert!(line.ends_with("| not judged |"), "{line}");
    }
}
