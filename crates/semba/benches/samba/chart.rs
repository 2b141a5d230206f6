//! The server's table as bars. It has no background, and its colours stand out from both white and black.

use crate::table::{Rounded, Row, Table};

const TEXT: &str = "#768390";
const SEMBA: &str = "#2f81f7";
const SAMBA: &str = "#9198a1";

const WIDTH: f64 = 720.0;
const BARS_START: f64 = 160.0;
const LONGEST_BAR: f64 = 400.0;
const BAR_HEIGHT: f64 = 12.0;
const ROW_HEIGHT: f64 = 38.0;

/// Shows the first figure of each workload, which is CPU time or memory.
pub(crate) fn draw(table: &Table) -> String {
    let mut shapes = vec![text(0.0, 16.0, "start", "What the server spends. Shorter is better.")];
    for (x, colour, name) in [(380.0, SEMBA, "semba"), (460.0, SAMBA, "Samba")] {
        shapes.extend([bar(x, 5.0, BAR_HEIGHT, colour), text(x + 18.0, 16.0, "start", name)]);
    }
    shapes.push(text(WIDTH - 2.0, 16.0, "end", "Samba ÷ semba"));
    let mut y = ROW_HEIGHT;
    for rows in table.rows.chunk_by(|a, b| a.workload == b.workload) {
        shapes.extend(pair(&rows[0], y));
        y += ROW_HEIGHT;
    }
    format!(
        "<svg xmlns=\"http://www.w3.org/2000/svg\" width=\"{WIDTH}\" height=\"{y}\" viewBox=\"0 0 {WIDTH} {y}\" \
         font-family=\"sans-serif\" font-size=\"13\" role=\"img\">\n\
         <title>CPU time and memory of semba and Samba</title>\n{}\n</svg>\n",
        shapes.join("\n")
    )
}

/// Each pair has a scale of its own.
fn pair(row: &Row, y: f64) -> Vec<String> {
    let mut shapes = vec![
        text(BARS_START - 10.0, y + 18.0, "end", &row.workload),
        text(WIDTH - 2.0, y + 18.0, "end", &format!("{}×", Rounded(row.ratio()))),
    ];
    let [ours, theirs] = row.values;
    for (value, colour, y) in [(ours, SEMBA, y), (theirs, SAMBA, y + BAR_HEIGHT + 2.0)] {
        let length = LONGEST_BAR * value / ours.max(theirs);
        let label = format!("{} {}", Rounded(value), row.unit);
        shapes.push(bar(BARS_START, y, length, colour));
        shapes.push(text(BARS_START + length + 6.0, y + BAR_HEIGHT - 1.0, "start", &label));
    }
    shapes
}

fn bar(x: f64, y: f64, length: f64, colour: &str) -> String {
    format!(r#"<rect x="{x}" y="{y}" width="{length:.1}" height="{BAR_HEIGHT}" fill="{colour}"/>"#)
}

fn text(x: f64, y: f64, anchor: &str, words: &str) -> String {
    let words = words.replace('&', "&amp;").replace('<', "&lt;");
    format!(r#"<text x="{x:.1}" y="{y}" text-anchor="{anchor}" fill="{TEXT}">{words}</text>"#)
}
