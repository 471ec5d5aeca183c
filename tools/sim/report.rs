//! What a scenario found, as tables or as JSON.

use std::fmt;

use serde_json::{Map, Value, json};

use crate::chart::Chart;

#[derive(Clone, Debug)]
pub enum Cell {
    Text(String),
    Number(f64),
    /// A fraction in JSON, and a percentage in a table.
    Share(f64),
}

impl Cell {
    pub fn text(text: impl ToString) -> Cell {
        Cell::Text(text.to_string())
    }

    pub fn count(count: usize) -> Cell {
        Cell::Number(count as f64)
    }

    pub fn to_json(&self) -> Value {
        match *self {
            Cell::Text(ref text) => json!(text),
            Cell::Number(number) if number.fract() == 0.0 => json!(number as i64),
            Cell::Number(number) | Cell::Share(number) => json!((number * 1e6).round() / 1e6),
        }
    }
}

impl fmt::Display for Cell {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Cell::Text(ref text) => f.write_str(text),
            Cell::Number(number) | Cell::Share(number) if number.is_nan() => f.write_str("-"),
            Cell::Number(number) if number.fract() == 0.0 || number >= 1000.0 => write!(f, "{number:.0}"),
            Cell::Number(number) if number < 10.0 => write!(f, "{number:.2}"),
            Cell::Number(number) => write!(f, "{number:.1}"),
            Cell::Share(share) => write!(f, "{:.1}%", 100.0 * share),
        }
    }
}

/// Cells under their headings, which with underscores for spaces are also their JSON keys.
pub type Row = Vec<(&'static str, Cell)>;

pub struct Table {
    pub key: &'static str,
    pub title: String,
    pub rows: Vec<Row>,
}

impl Table {
    pub fn new(key: &'static str, title: impl Into<String>, rows: impl IntoIterator<Item = Row>) -> Table {
        Table { key, title: title.into(), rows: rows.into_iter().collect() }
    }

    fn to_json(&self) -> Value {
        let field = |(heading, cell): &(&str, Cell)| (heading.replace(' ', "_"), cell.to_json());
        self.rows.iter().map(|row| Value::Object(row.iter().map(field).collect())).collect()
    }
}

impl fmt::Display for Table {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "{}\n", self.title)?;
        let Some(first) = self.rows.first() else { return Ok(()) };
        let mut lines: Vec<Vec<String>> =
            vec![first.iter().map(|(heading, _)| heading.to_string()).collect()];
        lines.extend(self.rows.iter().map(|row| row.iter().map(|(_, cell)| cell.to_string()).collect()));
        for line in &lines {
            let mut text = String::new();
            for (column, cell) in line.iter().enumerate() {
                let width = lines.iter().map(|line| line[column].chars().count()).max().unwrap_or(0);
                text += &match first[column].1 {
                    Cell::Text(_) => format!("  {cell:<width$}"),
                    _ => format!("  {cell:>width$}"),
                };
            }
            writeln!(f, "{}", text.trim_end())?;
        }
        Ok(())
    }
}

#[derive(Default)]
pub struct Report {
    pub tables: Vec<Table>,
    pub charts: Vec<Chart>,
    /// Further keys of the JSON object.
    pub fields: Map<String, Value>,
}

impl Report {
    pub fn to_json(&self) -> Value {
        let tables = self.tables.iter().map(|table| (table.key.to_owned(), table.to_json()));
        Value::Object(self.fields.clone().into_iter().chain(tables).collect())
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.tables.iter().map(Table::to_string).collect::<Vec<_>>().join("\n"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_table_lines_up_and_its_json_holds_fractions() {
        let row = |name, reach| vec![("run", Cell::text(name)), ("mean reach", Cell::Share(reach))];
        let table = Table::new("runs", "Reach", [row("flooding", 1.0), row("walk", 0.125)]);
        assert_eq!(
            table.to_string(),
            "Reach\n\n  run       mean reach\n  flooding      100.0%\n  walk           12.5%\n"
        );
        assert_eq!(table.to_json()[1], json!({"run": "walk", "mean_reach": 0.125}));
    }
}
