//! Takes the turns, and makes Markdown of the medians.

use std::fmt;

use crate::{Bench, process};

/// Values, each with its unit. Lower is always better.
pub(crate) type Figures = Vec<(&'static str, f64)>;

/// One turn, for the first or the second column.
type Measure = dyn Fn(&Bench, usize) -> Figures;

pub(crate) struct Workload {
    pub(crate) name: String,
    measure: Box<Measure>,
}

impl Workload {
    /// Compares two subjects, such as programs or sizes.
    pub(crate) fn new<T: Copy + 'static>(
        name: impl Into<String>,
        subjects: [T; 2],
        measure: impl Fn(&Bench, T) -> Figures + 'static,
    ) -> Self {
        Self { name: name.into(), measure: Box::new(move |bench, column| measure(bench, subjects[column])) }
    }

    fn run(&self, bench: &Bench, runs: usize) -> Vec<Row> {
        let turns: Vec<_> = (0..runs).map(|_| [0, 1].map(|it| (self.measure)(bench, it))).collect();
        let rows = turns[0][0].iter().enumerate().map(|(index, (unit, _))| {
            let median = |column: usize| percentile(turns.iter().map(|it| it[column][index].1).collect(), 50);
            Row { workload: self.name.clone(), unit, values: [0, 1].map(median) }
        });
        rows.collect()
    }
}

pub(crate) fn percentile(mut values: Vec<f64>, percent: usize) -> f64 {
    values.sort_by(f64::total_cmp);
    values[values.len() * percent / 100]
}

pub(crate) struct Group {
    pub(crate) name: &'static str,
    /// Of the two values, and of the second divided by the first.
    pub(crate) headings: [&'static str; 3],
    /// The turns that each side takes by default.
    pub(crate) runs: usize,
    pub(crate) workloads: Vec<Workload>,
}

impl Group {
    /// Prints each line as soon as it is known.
    pub(crate) fn run(&self, bench: &Bench, runs: usize) -> Table {
        let (mut table, load) = (Table::default(), process::load());
        table.add_line(format!("| Workload | Figure | {} |", self.headings.join(" | ")));
        table.add_line("|---|---|--:|--:|--:|".into());
        for row in self.workloads.iter().flat_map(|workload| workload.run(bench, runs)) {
            let is_further = table.rows.last().is_some_and(|last| last.workload == row.workload);
            let name = if is_further { "" } else { &row.workload };
            let [first, second, ratio] = [row.values[0], row.values[1], row.ratio()].map(Rounded);
            table.add_line(format!("| {name} | {} | {first} | {second} | {ratio} |", row.unit));
            table.rows.push(row);
        }
        table.add_line(format!("\nTurns: {runs} each. Load average at the start: {load}."));
        println!();
        table
    }
}

pub(crate) struct Row {
    pub(crate) workload: String,
    pub(crate) unit: &'static str,
    pub(crate) values: [f64; 2],
}

impl Row {
    pub(crate) fn ratio(&self) -> f64 {
        self.values[1] / self.values[0]
    }
}

#[derive(Default)]
pub(crate) struct Table {
    pub(crate) rows: Vec<Row>,
    lines: Vec<String>,
}

impl Table {
    fn add_line(&mut self, line: String) {
        println!("{line}");
        self.lines.push(line);
    }

    /// Replaces what `page` has between `<!-- NAME -->` and `<!-- end -->`.
    pub(crate) fn put_into(&self, page: &str, name: &str) -> String {
        let (start, end) = (format!("<!-- {name} -->"), "<!-- end -->");
        let parts =
            page.split_once(&start).and_then(|(before, rest)| Some((before, rest.split_once(end)?.1)));
        let (before, after) = parts.unwrap_or_else(|| panic!("the page should have {start}, and then {end}"));
        format!("{before}{start}\n{}\n{end}{after}", self.lines.join("\n"))
    }
}

/// With no more digits than a measurement deserves.
pub(crate) struct Rounded(pub(crate) f64);

impl fmt::Display for Rounded {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let decimals = match self.0 {
            ..3.0 => 2,
            ..30.0 => 1,
            _ => 0,
        };
        write!(f, "{:.decimals$}", self.0)
    }
}

/// A count, to divide by.
pub(crate) fn real(count: usize) -> f64 {
    u32::try_from(count).unwrap().into()
}

/// `1234567` becomes `1,234,567`.
pub(crate) fn grouped(count: usize) -> String {
    if count < 1000 { count.to_string() } else { format!("{},{:03}", grouped(count / 1000), count % 1000) }
}
