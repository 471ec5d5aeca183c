//! Sizes and rates as people write them.

use std::fmt;
use std::str::FromStr;

const PREFIXES: [(&str, u64); 9] = [
    ("Ti", 1 << 40),
    ("T", 1_000_000_000_000),
    ("Gi", 1 << 30),
    ("G", 1_000_000_000),
    ("Mi", 1 << 20),
    ("M", 1_000_000),
    ("Ki", 1 << 10),
    ("k", 1000),
    ("", 1),
];

/// A number of bytes. It displays exactly (`128MiB`), or with `{:#}` to be read at a glance (`1.5 MiB`).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Size(pub u64);

/// Accepts `512`, `2MB`, `1.5 GiB` or `20Mbit`.
impl FromStr for Size {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Size, Self::Err> {
        const EXPECTED: &str = "expected a size such as 512, 2MB or 128MiB";
        let (number, unit) = text.split_at(text.find(char::is_alphabetic).unwrap_or(text.len()));
        if matches!(unit, "Kb" | "Mb" | "Gb") {
            return Err("that could be bits or bytes: write B for bytes, or bit");
        }
        let unit = unit.to_ascii_lowercase();
        let (prefix, per_byte) = match unit.strip_suffix("bit") {
            Some(prefix) => (prefix, 8.0),
            None => (unit.strip_suffix('b').unwrap_or(&unit), 1.0),
        };
        let (_, scale) =
            PREFIXES.iter().find(|(name, _)| name.eq_ignore_ascii_case(prefix)).ok_or(EXPECTED)?;
        let bytes = number.trim().parse::<f64>().map_err(|_| EXPECTED)? * *scale as f64 / per_byte;
        (0.0..u64::MAX as f64).contains(&bytes).then_some(Size(bytes.round() as u64)).ok_or(EXPECTED)
    }
}

impl fmt::Display for Size {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let suits =
            |scale: u64| if f.alternate() { scale.is_power_of_two() } else { self.0.is_multiple_of(scale) };
        let (prefix, scale) =
            PREFIXES.into_iter().find(|&(_, scale)| scale <= self.0 && suits(scale)).unwrap_or(("", 1));
        match (f.alternate(), scale) {
            (false, _) => write!(f, "{}{prefix}B", self.0 / scale),
            (true, 1) => write!(f, "{} B", self.0),
            (true, _) => write!(f, "{:.1} {prefix}B", self.0 as f64 / scale as f64),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_take_units_and_display_so_that_they_parse_again() {
        for (text, bytes, exact, rounded) in [
            ("0", 0, "0B", "0 B"),
            ("512", 512, "512B", "512 B"),
            ("2mb", 2_000_000, "2MB", "1.9 MiB"),
            ("64K", 64_000, "64kB", "62.5 KiB"),
            ("1.5 GiB", 3 << 29, "1536MiB", "1.5 GiB"),
            ("20Mbit", 2_500_000, "2500kB", "2.4 MiB"),
        ] {
            assert_eq!((text.parse(), exact.parse()), (Ok(Size(bytes)), Ok(Size(bytes))));
            assert_eq!(format!("{0} {0:#}", Size(bytes)), format!("{exact} {rounded}"));
        }
    }

    #[test]
    fn what_is_not_clearly_a_size_is_refused() {
        for text in ["", "MB", "-1", "2Mb", "1,5MB", "2 MBB", "1e3", "NaN", "99999999999TB"] {
            assert!(text.parse::<Size>().is_err(), "{text}");
        }
    }
}
