//! `~/.pgpass`: lines of `host:port:database:user:password`, of which the first match counts.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use crate::terminal;

/// The file's text. As in libpq, a file that others can read is ignored.
pub fn read(path: &Path) -> String {
    if fs::metadata(path).is_ok_and(|file| file.is_file() && file.permissions().mode() & 0o077 != 0)
    {
        terminal::warn(format!(
            "password file \"{}\" has group or world access; permissions should be u=rw (0600) or less",
            path.display()
        ));
        return String::new();
    }
    String::from_utf8_lossy(&fs::read(path).unwrap_or_default()).into_owned()
}

pub fn find(text: &str, wanted: [&str; 4]) -> Option<String> {
    text.lines()
        .filter(|line| !line.starts_with('#'))
        .find_map(|mut line| {
            for value in wanted {
                line = match (line.strip_prefix("*:"), field(line)) {
                    (Some(rest), _) => rest,
                    (None, (found, rest)) => rest.filter(|_| found == value)?,
                };
            }
            Some(field(line).0)
        })
}

/// The text up to an unescaped colon, and what follows that.
fn field(line: &str) -> (String, Option<&str>) {
    let (mut text, mut characters) = (String::new(), line.chars());
    loop {
        match characters.next() {
            Some(':') => return (text, Some(characters.as_str())),
            Some('\\') => text.push(characters.next().unwrap_or('\\')),
            Some(plain) => text.push(plain),
            None => return (text, None),
        }
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_first_matching_line_gives_the_password() {
        let text =
            "#*:*:*:*:no\r\na:1:*:bob:other\r\n\\:\\:1:*:d:ann:p\\:w\\\\\r\n*:*:*:ann:last\r\n";
        assert_eq!(
            super::find(text, ["::1", "1", "d", "ann"]).as_deref(),
            Some("p:w\\")
        );
        assert_eq!(
            super::find(text, ["a", "1", "d", "ann"]).as_deref(),
            Some("last")
        );
        assert_eq!(super::find(text, ["a", "2", "d", "bob"]), None);
    }
}
