//! Saying what is wrong with a command line, and what to type instead.

use super::keys;

/// What people look for as a command, and where it is.
const ELSEWHERE: [(&[&str], &str); 5] = [
    (&["pause", "resume", "cancel"], "write `filbert downloads pause|resume|cancel ID`"),
    (&["stop", "quit", "shutdown"], "end the servent with Ctrl-C or SIGTERM, upon which it saves its state"),
    (&["share"], "write `filbert run --share DIR`, or add it to the config file and `filbert reload`"),
    (&["links", "peers"], "`filbert status` lists the links"),
    (&["join"], "write `filbert run --join`"),
];

/// Turns the parser's `complaint` about `args` into one line with a remedy.
pub fn explain(args: &[&str], complaint: &str, commands: &[&'static str]) -> String {
    let first = args.first().copied().unwrap_or_default();
    if commands.contains(&first) {
        let complaint = complaint.split_whitespace().collect::<Vec<_>>().join(" ");
        let extra = complaint.strip_prefix("Unrecognized argument: ").filter(|extra| !extra.starts_with('-'));
        let remedy = extra.and_then(|extra| remedy_for_extra(args, extra));
        let remedy = remedy.map_or(format!("see `filbert {first} --help`"), Into::into);
        return format!("{}; {remedy}", complaint.trim_end_matches('.'));
    }
    let all = commands.join(", ");
    if first.starts_with("magnet:") {
        "a link needs a command before it: `filbert get 'LINK'`".into()
    } else if first.starts_with('-') {
        format!("{first} needs a command before it, one of {all}")
    } else if let Some((_, remedy)) = ELSEWHERE.iter().find(|(words, _)| words.contains(&first)) {
        format!("unknown command `{first}`; {remedy}")
    } else {
        let nearest = keys::nearest(first, commands.iter().copied());
        format!("unknown command `{first}`; the nearest is `{nearest}`, of {all}")
    }
}

/// For a word too many after a command that takes one.
fn remedy_for_extra(args: &[&str], extra: &str) -> Option<&'static str> {
    let is_number = extra.parse::<u16>().is_ok();
    match args[0] {
        _ if args.iter().any(|arg| arg.starts_with("magnet:")) => Some("put the whole link in quotes"),
        "get" if is_number => Some("get one at a time; with --background each returns at once"),
        "connect" | "disconnect" | "browse" if is_number => {
            Some("write the port after a colon, as HOST:PORT")
        }
        "connect" | "disconnect" | "block" | "unblock" => Some("give one at a time, without spaces"),
        _ => None,
    }
}
