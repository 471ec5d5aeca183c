//! A comparison as an SVG bar chart.

use super::compare::{Comparison, Standing};
use crate::args::Load;
use crate::report::table::rounded;

const WIDTH: usize = 720;
const LINE: usize = 26;
/// Where bars begin, and how long the longest is.
const BAR_START: f64 = 160.0;
const BAR_LEN: f64 = 450.0;

type Figure = fn(&Standing) -> Option<f64>;

pub fn draw(comparison: &Comparison) -> String {
    let rate = if comparison.at_peak { "Deliveries a second without loss" } else { "Deliveries a second" };
    let flood: &[(&str, Figure)] = &[
        (rate, |standing| Some(standing.deliveries_per_second)),
        ("CPU per delivery, ns (less is better)", |standing| standing.ns_per_delivery),
        ("p99 latency, ms (less is better)", |standing| standing.p99_ms),
    ];
    let rate = if comparison.at_peak { "Queries a second without loss" } else { "Queries a second" };
    let field: &[(&str, Figure)] = &[
        (rate, |standing| Some(standing.offered_per_second)),
        ("Bytes per delivery (less is better)", |standing| standing.bytes_per_delivery),
        ("CPU per query, ns (less is better)", |standing| standing.ns_per_query),
        ("p99 latency, ms (less is better)", |standing| standing.p99_ms),
    ];
    let panels = if comparison.load == Load::Field { field } else { flood };
    let (mut shapes, mut y) = (String::new(), 0);
    for (title, figure) in panels {
        y += LINE * 3 / 2;
        shapes += &format!("<text x='16' y='{y}' font-weight='bold'>{title}</text>\n");
        let longest = comparison.relays.iter().filter_map(figure).fold(f64::MIN_POSITIVE, f64::max);
        for (place, standing) in comparison.relays.iter().enumerate() {
            let Some(value) = figure(standing) else { continue };
            y += LINE;
            let (len, top) = ((value / longest * BAR_LEN).max(1.0), y - 14);
            let label = if value < 100.0 { format!("{value:.1}") } else { rounded(value) };
            let colour = if place == 0 { "#b5651d" } else { "#9aa3ad" };
            shapes += &format!(
                "<text x='16' y='{y}'>{}</text>\
                 <rect x='{BAR_START}' y='{top}' width='{len:.1}' height='18' fill='{colour}'/>\
                 <text x='{:.1}' y='{y}'>{label}</text>\n",
                standing.relay,
                BAR_START + len + 8.0,
            );
        }
    }
    format!(
        "<svg xmlns='http://www.w3.org/2000/svg' width='{WIDTH}' height='{}' font-family='sans-serif' \
         font-size='14'>\n<rect width='100%' height='100%' fill='white'/>\n{shapes}</svg>\n",
        y + LINE
    )
}
