//! Saying what is wrong with a command line, and what to type instead.

use super::keys;

/// Turns the parser's `complaint` about `args` into one line with a remedy.
pub fn explain(args: &[&str], complaint: &str, commands: &[&'static str]) -> String {
    let first = args.first().copied().unwrap_or_default();
    if commands.contains(&first) {
        let complaint = complaint.split_whitespace().collect::<Vec<_>>().join(" ");
        let is_split_link = args.iter().any(|arg| arg.starts_with("magnet:"))
            && complaint.strip_prefix("Unrecognized argument: ").is_some_and(|extra| !extra.starts_with('-'));
        let remedy = if is_split_link {
            "put the whole link in quotes".into()
        } else {
            format!("see `filbert {first} --help`")
        };
        return format!("{}; {remedy}", complaint.trim_end_matches('.'));
    }
    let all = commands.join(", ");
    if first.starts_with("magnet:") {
        "a link needs a command before it: `filbert get 'LINK'`".into()
    } else if first.starts_with('-') {
        format!("{first} needs a command before it, one of {all}")
    } else {
        let nearest = keys::nearest(first, commands.iter().copied());
        format!("unknown command `{first}`; the nearest is `{nearest}`, of {all}")
    }
}
