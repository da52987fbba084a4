//! How large the automaton of a regular expression can be.
//!
//! The pattern is not parsed. Each rule errs towards refusing, in all of PostgreSQL's regex flavours.

const MAX_STATES: f64 = 1024.0;
/// The time to compile a pattern can double with each constraint, such as `\y` or `^`.
const MAX_CONSTRAINTS: f64 = 8.0;

/// `None` if it may be too large, has more than `max_groups` groups, or may have a back reference or a
/// lookaround constraint, for which matching tries alternatives one by one.
pub fn states(pattern: &[u8], max_groups: usize) -> Option<f64> {
    let refers_back = |pair: &[u8]| pair[0] == b'\\' && pair[1].is_ascii_digit();
    let looks_around = |three: &[u8]| three.starts_with(b"(?") && b"=!<".contains(&three[2]);
    let groups = pattern.iter().filter(|&&byte| byte == b'(').count();
    // In the expanded syntax a comment runs up to a newline, and could stand between a group and its bound.
    if pattern.windows(2).any(refers_back)
        || pattern.windows(3).any(looks_around)
        || pattern.contains(&b'\n')
        || groups > max_groups
    {
        return None;
    }

    // A bound such as {2,5} copies what it follows, and a group may hold all the other copies.
    let (mut states, mut copies_of_groups) = (pattern.len() as f64, 1.0);
    for (at, _) in pattern
        .iter()
        .enumerate()
        .filter(|(_, byte)| **byte == b'{')
    {
        let bound = pattern[at..].iter().take_while(|&&byte| byte != b'}');
        let (mut number, mut copies) = (0.0_f64, 1.0_f64);
        for &byte in bound {
            number = match byte {
                b'0'..=b'9' => number * 10.0 + f64::from(byte - b'0'),
                b',' => 0.0,
                // The expanded syntax allows spaces between the digits.
                _ => number,
            };
            copies = copies.max(number);
        }
        let mut before = pattern[..at].iter().rev();
        match before.find(|&&byte| byte != b'\\' && byte.is_ascii_graphic()) {
            Some(b')') => copies_of_groups *= copies,
            _ => states += copies,
        }
    }
    let states = states * copies_of_groups;
    let constraints = inner_constraints(pattern) as f64 * copies_of_groups;
    (states <= MAX_STATES && constraints <= MAX_CONSTRAINTS).then_some(states)
}

/// Counts the constraints, but for a `^` that starts the pattern and a `$` that ends it.
fn inner_constraints(pattern: &[u8]) -> usize {
    let pattern = pattern.strip_suffix(b"$").unwrap_or(pattern);
    let is_constraint = |&at: &usize| match pattern[..=at] {
        [
            ..,
            b'\\',
            b'A' | b'Z' | b'm' | b'M' | b'y' | b'Y' | b'<' | b'>',
        ] => true,
        [.., b':', b'<' | b'>'] | [.., b'$'] => true,
        // `[^` starts a negated set of characters, unless the bracket is escaped.
        [.., before, b'^'] => before != b'[' || pattern[..at].ends_with(b"\\["),
        _ => false,
    };
    (0..pattern.len()).filter(is_constraint).count()
}
