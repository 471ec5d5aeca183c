//! Rows and counts, as the commands print them.

use filbert::base::text::printable;

#[derive(Clone, Copy)]
pub enum Align {
    Left,
    Right,
}

/// A column's title, its alignment, and its cell for one item.
pub type Column<T> = (&'static str, Align, fn(&T) -> String);

/// A line for the titles, and one for each item.
pub fn lines<T>(columns: &[Column<T>], items: &[T]) -> Vec<String> {
    let mut rows = vec![columns.iter().map(|(title, ..)| title.to_string()).collect::<Vec<_>>()];
    rows.extend(items.iter().map(|item| columns.iter().map(|(.., cell)| printable(&cell(item))).collect()));
    let width = |at: usize| rows.iter().map(|row| row[at].chars().count()).max().unwrap_or(0);
    let widths: Vec<_> = (0..columns.len()).map(width).collect();
    let line = |row: &Vec<String>| {
        let cells = row.iter().zip(columns).zip(&widths).map(|((cell, (_, align, _)), &width)| match align {
            Align::Left => format!("{cell:<width$}"),
            Align::Right => format!("{cell:>width$}"),
        });
        cells.collect::<Vec<_>>().join("  ").trim_end().to_owned()
    };
    rows.iter().map(line).collect()
}

/// `1 file`, `2 files`.
pub fn counted(count: usize, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}
