//! The kinds of file that a query can ask for with GGEP `M`, told by a name's extension.

/// A set of kinds, with the bits of the wire.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Media(pub u16);

#[rustfmt::skip]
const EXTENSIONS: [(Media, &[&str]); 7] = [
    (Media::AUDIO, &["mp3", "ogg", "flac", "m4a", "opus", "wav", "aac", "wma", "oga", "aif", "aiff", "ape", "au",
        "m4b", "mid", "midi", "mka", "mod", "mp2", "mpc", "ra", "shn", "spx", "wv"]),
    (Media::VIDEO, &["mkv", "mp4", "avi", "webm", "mov", "mpg", "mpeg", "3gp", "asf", "divx", "flv", "m2ts", "m4v",
        "ogm", "ogv", "rm", "rmvb", "srt", "sub", "ts", "vob", "wmv"]),
    (Media::DOCUMENT, &["pdf", "txt", "epub", "azw3", "cbr", "cbz", "chm", "csv", "djvu", "doc", "docx", "htm", "html",
        "md", "mobi", "odp", "ods", "odt", "ppt", "pptx", "ps", "rtf", "tex", "xls", "xlsx", "xml"]),
    (Media::IMAGE, &["jpg", "jpeg", "png", "gif", "webp", "avif", "bmp", "heic", "ico", "psd", "svg", "tif", "tiff", "xcf"]),
    (Media::WINDOWS_PROGRAM, &["exe", "msi", "cab", "zip", "rar", "7z", "iso", "jar"]),
    (Media::UNIX_PROGRAM, &["deb", "rpm", "dmg", "appimage", "sh", "tar", "gz", "tgz", "bz2", "xz", "zst", "zip", "7z",
        "iso", "jar"]),
    (Media::TORRENT, &["torrent"]),
];

impl Media {
    /// No wish at all, which files of no known kind meet too.
    pub const ANY: Media = Media(0);
    pub const AUDIO: Media = Media(0x04);
    pub const VIDEO: Media = Media(0x08);
    pub const DOCUMENT: Media = Media(0x10);
    pub const IMAGE: Media = Media(0x20);
    pub const WINDOWS_PROGRAM: Media = Media(0x40);
    pub const UNIX_PROGRAM: Media = Media(0x80);
    pub const TORRENT: Media = Media(0x100);

    /// Reads the data of GGEP `M`, a little-endian number.
    pub fn from_ggep(data: &[u8]) -> Media {
        Media(data.iter().take(2).rfold(0, |mask, &byte| mask << 8 | u16::from(byte)))
    }

    pub(super) fn of_name(name: &str) -> Media {
        let extension = name.rsplit_once('.').map_or("", |(_, extension)| extension);
        let kinds =
            EXTENSIONS.iter().filter(|(_, known)| known.iter().any(|it| it.eq_ignore_ascii_case(extension)));
        Media(kinds.fold(0, |mask, (kind, _)| mask | kind.0))
    }

    /// Whether a file of these `kinds` meets this wish.
    pub(super) fn admits(self, kinds: Media) -> bool {
        self == Media::ANY || self.0 & kinds.0 != 0
    }
}
