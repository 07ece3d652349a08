//! Client encodings.
//!
//! Postgres converts a message to the server's encoding before lexing it. So a byte counts as an
//! ASCII character only if it is not part of a multibyte character.

use std::borrow::Cow;

use encoding_rs as rs;

/// A `client_encoding`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Encoding(pub(super) u8);

#[derive(Clone, Copy)]
enum Codec {
    Utf8,
    /// encoding_rs reads this name as Windows-1252.
    Latin1,
    /// Every byte of a multibyte character has its high bit set.
    Plain(&'static rs::Encoding),
    /// The second byte of a multibyte character can look like ASCII, even like a backslash.
    Overlapping(&'static rs::Encoding),
    Unknown,
}

static CODECS: &[(&str, Codec)] = &[
    ("UTF8", Codec::Utf8),
    ("UNICODE", Codec::Utf8),
    // Not converted, so the bytes are in the server's encoding.
    ("SQL_ASCII", Codec::Utf8),
    ("LATIN1", Codec::Latin1),
    ("LATIN2", Codec::Plain(rs::ISO_8859_2)),
    ("LATIN3", Codec::Plain(rs::ISO_8859_3)),
    ("LATIN4", Codec::Plain(rs::ISO_8859_4)),
    ("LATIN5", Codec::Plain(rs::WINDOWS_1254)),
    ("LATIN6", Codec::Plain(rs::ISO_8859_10)),
    ("LATIN7", Codec::Plain(rs::ISO_8859_13)),
    ("LATIN8", Codec::Plain(rs::ISO_8859_14)),
    ("LATIN9", Codec::Plain(rs::ISO_8859_15)),
    ("LATIN10", Codec::Plain(rs::ISO_8859_16)),
    ("ISO_8859_5", Codec::Plain(rs::ISO_8859_5)),
    ("ISO_8859_6", Codec::Plain(rs::ISO_8859_6)),
    ("ISO_8859_7", Codec::Plain(rs::ISO_8859_7)),
    ("ISO_8859_8", Codec::Plain(rs::ISO_8859_8)),
    ("KOI8R", Codec::Plain(rs::KOI8_R)),
    ("KOI8U", Codec::Plain(rs::KOI8_U)),
    ("WIN866", Codec::Plain(rs::IBM866)),
    ("WIN874", Codec::Plain(rs::WINDOWS_874)),
    ("WIN1250", Codec::Plain(rs::WINDOWS_1250)),
    ("WIN1251", Codec::Plain(rs::WINDOWS_1251)),
    ("WIN1252", Codec::Plain(rs::WINDOWS_1252)),
    ("WIN1253", Codec::Plain(rs::WINDOWS_1253)),
    ("WIN1254", Codec::Plain(rs::WINDOWS_1254)),
    ("WIN1255", Codec::Plain(rs::WINDOWS_1255)),
    ("WIN1256", Codec::Plain(rs::WINDOWS_1256)),
    ("WIN1257", Codec::Plain(rs::WINDOWS_1257)),
    ("WIN1258", Codec::Plain(rs::WINDOWS_1258)),
    ("EUC_CN", Codec::Plain(rs::GBK)),
    ("EUC_JP", Codec::Plain(rs::EUC_JP)),
    ("EUC_KR", Codec::Plain(rs::EUC_KR)),
    ("BIG5", Codec::Overlapping(rs::BIG5)),
    ("GB18030", Codec::Overlapping(rs::GB18030)),
    ("GBK", Codec::Overlapping(rs::GBK)),
    ("SJIS", Codec::Overlapping(rs::SHIFT_JIS)),
    ("UHC", Codec::Overlapping(rs::EUC_KR)),
];

impl Encoding {
    pub const UTF8: Self = Self(0);

    /// Looks up the name that a ParameterStatus reports. An unsupported name is accepted, but
    /// lexing non-ASCII text under it is a `LexError`.
    pub fn from_name(name: &str) -> Self {
        let index = CODECS.iter().position(|(known, _)| known.eq_ignore_ascii_case(name));
        Self(index.and_then(|i| u8::try_from(i).ok()).unwrap_or(u8::MAX))
    }

    fn codec(self) -> Codec {
        CODECS.get(usize::from(self.0)).map_or(Codec::Unknown, |entry| entry.1)
    }

    /// For display and names. Undecodable bytes become U+FFFD.
    pub fn decode(self, bytes: &[u8]) -> Cow<'_, str> {
        match self.codec() {
            // The strict check is several times as fast as the lossy one.
            Codec::Utf8 => {
                str::from_utf8(bytes).map_or_else(|_| String::from_utf8_lossy(bytes), Cow::Borrowed)
            }
            Codec::Latin1 => rs::mem::decode_latin1(bytes),
            Codec::Plain(codec) | Codec::Overlapping(codec) => {
                codec.decode_without_bom_handling(bytes).0
            }
            Codec::Unknown => {
                let ascii = |&b: &u8| if b.is_ascii() { char::from(b) } else { '\u{fffd}' };
                bytes.iter().map(ascii).collect()
            }
        }
    }

    /// Returns `None` if the encoding cannot represent one of the characters.
    pub fn encode(self, text: &str) -> Option<Cow<'_, [u8]>> {
        match self.codec() {
            Codec::Utf8 => Some(text.as_bytes().into()),
            Codec::Latin1 => {
                rs::mem::is_str_latin1(text).then(|| rs::mem::encode_latin1_lossy(text))
            }
            Codec::Plain(codec) | Codec::Overlapping(codec) => {
                // The round trip rules out lossy mappings: Shift JIS encodes a yen sign as a
                // backslash.
                let bytes = codec.encode(text).0;
                (self.decode(&bytes) == text).then_some(bytes)
            }
            Codec::Unknown => text.is_ascii().then(|| text.as_bytes().into()),
        }
    }

    /// Sets the high bit in every byte of every multibyte character, so that the text can be lexed
    /// a byte at a time. Returns `None` if the character boundaries cannot be determined.
    pub(super) fn mask(self, text: &[u8]) -> Option<Cow<'_, [u8]>> {
        match self.codec() {
            Codec::Unknown if !text.is_ascii() => None,
            Codec::Overlapping(codec) if !text.is_ascii() => {
                let mut masked = text.to_vec();
                let mut bytes = masked.iter_mut();
                while let Some(&mut lead) = bytes.next() {
                    let kana = codec == rs::SHIFT_JIS && (0xa1..=0xdf).contains(&lead);

                    if lead >= 0x80
                        && !kana
                        && let Some(tail) = bytes.next()
                    {
                        if *tail < b'0' {
                            return None;
                        }
                        *tail |= 0x80;
                    }
                }
                Some(masked.into())
            }
            _ => Some(text.into()),
        }
    }
}
