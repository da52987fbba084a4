//! Converts text between the database's encoding and UTF-8.
//!
//! The server fails a whole query over one byte that has no equivalent in UTF-8. So where possible the command fetches
//! the raw bytes and converts them here, in the same way as the extension.

use std::borrow::Cow;

use monom_pipeline::database::Record;

/// A byte with no Unicode equivalent is mapped to the private-use character at this offset plus its value.
const ESCAPE_BASE: u32 = 0x10_FF00;

/// A query for the name of the database's encoding, and its maximum bytes per character.
pub const DESCRIBE: &str =
    "SELECT name, pg_catalog.pg_encoding_max_length(pg_catalog.pg_char_to_encoding(name))
    FROM pg_catalog.getdatabaseencoding() name";

/// Opens the cursor `monom_characters`, which lists each convertible byte above ASCII with its character. Only PL/pgSQL
/// can try all the bytes in one round trip without logging errors.
pub const LIST_CHARACTERS: &str = "DO $$
    DECLARE
        convertible pg_catalog.int4[];
        characters pg_catalog.refcursor := 'monom_characters';
    BEGIN
        FOR byte IN 128..255 LOOP
            BEGIN
                PERFORM pg_catalog.convert_to(pg_catalog.chr(byte), 'UTF8');
                convertible := pg_catalog.array_append(convertible, byte);
            EXCEPTION WHEN untranslatable_character THEN
            END;
        END LOOP;
        OPEN characters FOR SELECT code, pg_catalog.chr(code) FROM pg_catalog.unnest(convertible) code;
    END $$";

/// The encoding of the text on a connection.
pub enum Encoding {
    /// UTF-8, which the server checks or converts to.
    Utf8,
    /// Arbitrary bytes. Sequences that are valid UTF-8 are read as UTF-8.
    SqlAscii,
    /// A single-byte encoding, as the character of each of the 256 bytes.
    SingleByte(Vec<char>),
}

impl Encoding {
    /// Builds a single-byte encoding from the rows of [`LIST_CHARACTERS`].
    pub fn single_byte(listed: &[Record]) -> Self {
        let unlisted = |byte: u8| {
            if byte.is_ascii() {
                byte.into()
            } else {
                escape_byte(byte)
            }
        };
        let mut characters: Vec<char> = (0..=u8::MAX).map(unlisted).collect();
        for record in listed {
            if let [Some(byte), Some(character)] = &record[..]
                && let (Ok(byte), Ok(character)) = (byte.parse::<u8>(), character.parse())
            {
                characters[usize::from(byte)] = character;
            }
        }
        Self::SingleByte(characters)
    }

    /// Returns the statement that sets `client_encoding` to match until the transaction ends; empty for UTF-8.
    pub fn set_sql(&self) -> &'static str {
        match self {
            Self::Utf8 => "",
            Self::SqlAscii | Self::SingleByte(_) => "SET LOCAL client_encoding = 'SQL_ASCII'",
        }
    }

    pub fn decode<'a>(&self, bytes: &'a [u8]) -> Cow<'a, str> {
        match (self, str::from_utf8(bytes)) {
            (Self::SingleByte(characters), _) if !bytes.is_ascii() => bytes
                .iter()
                .map(|&byte| characters[usize::from(byte)])
                .collect(),
            (_, Ok(text)) => text.into(),
            (Self::SqlAscii, Err(_)) => bytes
                .utf8_chunks()
                .flat_map(|chunk| {
                    chunk
                        .valid()
                        .chars()
                        .chain(chunk.invalid().iter().copied().map(escape_byte))
                })
                .collect(),
            (_, Err(_)) => String::from_utf8_lossy(bytes),
        }
    }

    /// The inverse of [`Self::decode`]. Fails with the first character that the database cannot hold.
    pub fn encode(&self, text: &str) -> Result<Vec<u8>, char> {
        let mut bytes = Vec::with_capacity(text.len() + 1);
        for character in text.chars() {
            match (self, unescape_byte(character)) {
                _ if character == '\0' => return Err(character),
                (Self::SingleByte(characters), _) if !character.is_ascii() => {
                    let byte = characters.iter().position(|&known| known == character);
                    bytes.push(byte.ok_or(character)? as u8);
                }
                (Self::SqlAscii, Some(byte)) => bytes.push(byte),
                _ => bytes.extend(character.encode_utf8(&mut [0; 4]).as_bytes()),
            }
        }
        Ok(bytes)
    }
}

fn escape_byte(byte: u8) -> char {
    char::from_u32(ESCAPE_BASE + u32::from(byte)).expect("these end at the last character")
}

fn unescape_byte(character: char) -> Option<u8> {
    let byte = u8::try_from(u32::from(character).checked_sub(ESCAPE_BASE)?).ok()?;
    (!byte.is_ascii()).then_some(byte)
}

#[cfg(test)]
mod tests {
    use super::Encoding;

    #[test]
    fn any_two_bytes_come_back_as_they_were() {
        let euro = [vec![Some("128".to_owned()), Some("€".to_owned())]];
        let (single_byte, sql_ascii) = (Encoding::single_byte(&euro), Encoding::SqlAscii);
        assert_eq!(single_byte.decode(b"a\x80\x81"), "a€\u{10FF81}");
        assert_eq!(sql_ascii.decode(b"\xc3\xa9\xe9"), "é\u{10FFE9}");
        assert_eq!(single_byte.encode("a日"), Err('日'));
        for encoding in [single_byte, sql_ascii] {
            for bytes in (1..=255).flat_map(|first| (1..=255).map(move |second| [first, second])) {
                assert_eq!(
                    encoding.encode(&encoding.decode(&bytes)),
                    Ok(bytes.to_vec())
                );
            }
        }
    }
}
