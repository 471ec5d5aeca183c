//! The command lines that `--versus` makes of the one that was given.

use crate::Result;
use crate::args::Args;

/// These say what is run and on which relay, which all variants have in common.
const FIXED: [&str; 9] = [
    "--versus",
    "--rounds",
    "--find-max",
    "--json",
    "--target",
    "--pid",
    "--allow-remote",
    "--blind",
    "--version",
];

/// The arguments for each `--versus` of `args`, which were parsed from `words`.
pub fn of(args: &Args, words: &[&str]) -> Result<Vec<Args>> {
    let parse = |flags: &str| -> Result<Args> {
        let changes: Vec<&str> = flags.split_whitespace().collect();
        if changes.is_empty() {
            return Err("expected flags, such as \"--leaves 3000\"".into());
        } else if let Some(fixed) = changes.iter().find(|flag| FIXED.contains(flag)) {
            return Err(format!("{fixed} holds for all variants, so give it outside").into());
        }
        let variant = Args::parse(&changed(words, &changes))?;
        variant.validate()?;
        Ok(variant)
    };
    let named = |flags: &String| parse(flags).map_err(|error| format!("--versus {flags:?}: {error}").into());
    args.versus.iter().map(named).collect()
}

/// `words` with `changes` added, and without the flags that those give anew.
fn changed<'a>(words: &[&'a str], changes: &[&'a str]) -> Vec<&'a str> {
    let (mut kept, mut rest) = (Vec::new(), words);
    while let Some((&flag, after)) = rest.split_first() {
        // Only the value of `--versus` can look like a flag.
        let has_value = after.first().is_some_and(|next| flag == "--versus" || !next.starts_with("--"));
        let (whole, after) = rest.split_at(1 + usize::from(has_value));
        if !changes.contains(&flag) {
            kept.extend(whole);
        }
        rest = after;
    }
    [&kept, changes].concat()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_variant_replaces_the_flags_that_it_names_and_keeps_the_rest() {
        let words =
            ["--versus", "--tls", "--leaves", "10", "--compress", "--versus", "--leaves 20 --compress"];
        let variants = of(&Args::parse(&words).unwrap(), &words).unwrap();
        let seen: Vec<_> = variants.iter().map(|args| (args.tls, args.leaves(), args.compress)).collect();
        assert_eq!(seen, [(true, 10, true), (false, 20, true)]);
    }
}
