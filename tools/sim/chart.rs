//! Line charts as SVG.

use std::fmt;

const WIDTH: f64 = 720.0;
const HEIGHT: f64 = 360.0;
const LEFT: f64 = 70.0;
const RIGHT: f64 = 520.0;
const TOP: f64 = 45.0;
const BOTTOM: f64 = 305.0;
/// Okabe and Ito's palette, which the colour-blind can tell apart.
const COLOURS: [&str; 6] = ["#D55E00", "#0072B2", "#009E73", "#CC79A7", "#E69F00", "#56B4E9"];
const DASHES: [&str; 3] = ["none", "7 3", "2 3"];

pub struct Series {
    name: String,
    points: Vec<(f64, f64)>,
}

impl Series {
    pub fn new(name: impl Into<String>, points: impl IntoIterator<Item = (f64, f64)>) -> Series {
        Series { name: name.into(), points: points.into_iter().filter(|(_, y)| y.is_finite()).collect() }
    }
}

/// Displays as an SVG document.
pub struct Chart {
    /// The file's name, without `.svg`.
    pub name: &'static str,
    pub title: &'static str,
    pub x_label: &'static str,
    pub y_label: &'static str,
    pub y_scale: Scale,
    pub series: Vec<Series>,
}

#[derive(Clone, Copy)]
pub enum Scale {
    Linear,
    Logarithmic,
}

/// Round values that span the data, and where a value lies among them.
struct Axis {
    scale: Scale,
    ticks: Vec<f64>,
}

impl Axis {
    fn new(scale: Scale, values: impl Iterator<Item = f64>) -> Axis {
        let (low, high) = values.fold((0.0, 1.0), |(low, high), value| (value.min(low), value.max(high)));
        let ticks = match scale {
            Scale::Logarithmic => {
                (0..=high.log10().ceil().max(1.0) as i32).map(|power| 10f64.powi(power)).collect()
            }
            Scale::Linear => {
                let least = (high - low) / 7.0;
                let unit = 10f64.powf(least.log10().floor());
                let step =
                    unit * [1.0, 2.0, 5.0].into_iter().find(|times| times * unit >= least).unwrap_or(10.0);
                let steps = (low / step).floor() as i32..=(high / step).ceil() as i32;
                steps.map(|n| (f64::from(n) * step * 1e6).round() / 1e6).collect()
            }
        };
        Axis { scale, ticks }
    }

    fn place(&self, value: f64, from: f64, to: f64) -> f64 {
        let along = |value: f64| match self.scale {
            Scale::Linear => value,
            Scale::Logarithmic => value.max(1.0).log10(),
        };
        let (first, last) = (along(self.ticks[0]), along(self.ticks[self.ticks.len() - 1]));
        from + (to - from) * (along(value) - first) / (last - first)
    }
}

fn text(f: &mut fmt::Formatter<'_>, x: f64, y: f64, attributes: &str, text: impl ToString) -> fmt::Result {
    let text = text.to_string().replace('&', "&amp;").replace('<', "&lt;");
    writeln!(f, r#"<text x="{x:.0}" y="{y:.0}" {attributes}>{text}</text>"#)
}

impl fmt::Display for Chart {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        const CENTRED: &str = r#"text-anchor="middle""#;
        let points = || self.series.iter().flat_map(|series| &series.points);
        let x_axis = Axis::new(Scale::Linear, points().map(|point| point.0));
        let y_axis = Axis::new(self.y_scale, points().map(|point| point.1));
        let (x, y) = (|x| x_axis.place(x, LEFT, RIGHT), |y| y_axis.place(y, BOTTOM, TOP));

        write!(f, r#"<svg xmlns="http://www.w3.org/2000/svg" width="{WIDTH}" height="{HEIGHT}" "#)?;
        writeln!(f, r#"viewBox="0 0 {WIDTH} {HEIGHT}" font-family="sans-serif" font-size="13">"#)?;
        writeln!(f, r#"<rect width="100%" height="100%" fill="white"/>"#)?;
        text(f, LEFT, 25.0, r#"font-size="15" font-weight="bold""#, self.title)?;
        text(f, (LEFT + RIGHT) / 2.0, HEIGHT - 12.0, CENTRED, self.x_label)?;
        text(f, -(TOP + BOTTOM) / 2.0, 18.0, &format!(r#"{CENTRED} transform="rotate(-90)""#), self.y_label)?;
        for &tick in &x_axis.ticks {
            text(f, x(tick), BOTTOM + 20.0, CENTRED, tick)?;
        }
        for &tick in &y_axis.ticks {
            writeln!(f, r#"<path d="M{LEFT} {:.1}H{RIGHT}" stroke="gainsboro"/>"#, y(tick))?;
            text(f, LEFT - 8.0, y(tick) + 4.0, r#"text-anchor="end""#, tick)?;
        }
        for (n, series) in self.series.iter().enumerate() {
            let (colour, dashes) = (COLOURS[n % COLOURS.len()], DASHES[n % DASHES.len()]);
            let stroke =
                format!(r#"fill="none" stroke="{colour}" stroke-width="2" stroke-dasharray="{dashes}""#);
            let line: Vec<_> =
                series.points.iter().map(|&(a, b)| format!("{:.1},{:.1}", x(a), y(b))).collect();
            writeln!(f, r#"<polyline points="{}" {stroke}/>"#, line.join(" "))?;
            let legend = TOP + 22.0 * n as f64;
            writeln!(f, r#"<path d="M{} {legend}h24" {stroke}/>"#, RIGHT + 14.0)?;
            text(f, RIGHT + 44.0, legend + 4.0, r#"text-anchor="start""#, &series.name)?;
        }
        writeln!(f, "</svg>")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn axes_have_round_ticks_that_span_the_data() {
        assert_eq!(
            Axis::new(Scale::Linear, [-1.5, 9.0].into_iter()).ticks,
            [-2.0, 0.0, 2.0, 4.0, 6.0, 8.0, 10.0]
        );
        let axis = Axis::new(Scale::Logarithmic, [9801.0].into_iter());
        assert_eq!((axis.ticks.len(), axis.place(100.0, 0.0, 1.0)), (5, 0.5));
    }
}
