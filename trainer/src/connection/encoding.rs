//! Text between the database's encoding and UTF-8.
//!
//! The server fails a whole query over one byte that has no equivalent in UTF-8. So where we can,
//! we take its bytes as they are and convert them here, the way that the extension does.

use std::borrow::Cow;

use monom_pipeline::database::Record;

/// A byte with no equivalent travels as the private character this far above its value.
const STRAY_BYTES: u32 = 0x10_FF00;

/// Gives one row: the encoding's name, and the most bytes that a character takes.
pub const DESCRIBE: &str =
    "SELECT name, pg_catalog.pg_encoding_max_length(pg_catalog.pg_char_to_encoding(name))
    FROM pg_catalog.getdatabaseencoding() name";

/// Opens the cursor `monom_characters` on each byte above ASCII that has a character, with that
/// character. Only PL/pgSQL can try them all in one round trip, and with no error in the log.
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

/// What the bytes on a connection mean.
pub enum Encoding {
    /// UTF-8, which the server checks or converts to.
    Utf8,
    /// Any bytes at all. Those that form UTF-8 are taken for it.
    SqlAscii,
    /// The character of each of the 256 bytes.
    SingleByte(Vec<char>),
}

impl Encoding {
    /// From the rows of [`LIST_CHARACTERS`].
    pub fn single_byte(listed: &[Record]) -> Self {
        let unlisted = |byte: u8| {
            if byte.is_ascii() {
                byte.into()
            } else {
                stray(byte)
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

    /// The statement that makes the server speak this encoding until the transaction ends.
    pub fn setting(&self) -> &'static str {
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
                        .chain(chunk.invalid().iter().copied().map(stray))
                })
                .collect(),
            (_, Err(_)) => String::from_utf8_lossy(bytes),
        }
    }

    /// The inverse of [`Self::decode`]. Fails with the first character that the database cannot hold.
    pub fn encode(&self, text: &str) -> Result<Vec<u8>, char> {
        let mut bytes = Vec::with_capacity(text.len() + 1);
        for character in text.chars() {
            match (self, stray_byte(character)) {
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

fn stray(byte: u8) -> char {
    char::from_u32(STRAY_BYTES + u32::from(byte)).expect("these end at the last character")
}

fn stray_byte(character: char) -> Option<u8> {
    let byte = u8::try_from(u32::from(character).checked_sub(STRAY_BYTES)?).ok()?;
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
