//! Bounds the size of a regular expression's automaton.
//!
//! The pattern is not parsed. Each rule errs towards refusing, in all of PostgreSQL's regex flavours.

const MAX_STATES: f64 = 1024.0;
/// The time to compile a pattern can double with each constraint, such as `\y` or `^`.
const MAX_CONSTRAINTS: f64 = 8.0;

/// Bounds a pattern's states by its length, with its repetition bounds multiplied out. Returns `None` if that is too
/// large, or there may be more than `max_groups` groups, a back reference or a lookaround, which need backtracking.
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
    for index in (0..pattern.len()).filter(|&index| pattern[index] == b'{') {
        let bound = pattern[index..].iter().take_while(|&&byte| byte != b'}');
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
        let mut before = pattern[..index].iter().rev();
        match before.find(|&&byte| byte != b'\\' && byte.is_ascii_graphic()) {
            Some(b')') => copies_of_groups *= copies,
            _ => states += copies,
        }
    }
    let states = states * copies_of_groups;
    let constraints = inner_constraints(pattern) as f64 * copies_of_groups;
    (states <= MAX_STATES && constraints <= MAX_CONSTRAINTS).then_some(states)
}

/// Counts the constraints, except a `^` that starts the pattern and a `$` that ends it.
fn inner_constraints(pattern: &[u8]) -> usize {
    let pattern = pattern.strip_suffix(b"$").unwrap_or(pattern);
    let is_constraint = |&index: &usize| match pattern[..=index] {
        [.., b'\\', escaped] if b"AZmMyY<>".contains(&escaped) => true,
        [.., b':', b'<' | b'>'] | [.., b'$'] => true,
        // `[^` starts a negated set of characters, unless the bracket is escaped.
        [.., before, b'^'] => before != b'[' || pattern[..index].ends_with(b"\\["),
        _ => false,
    };
    (0..pattern.len()).filter(is_constraint).count()
}

#[cfg(test)]
mod tests {
    fn states(pattern: &str) -> Option<f64> {
        super::states(pattern.as_bytes(), usize::MAX)
    }

    #[test]
    fn everyday_patterns_are_allowed() {
        for pattern in [
            "",
            "^abc$",
            r"^\d{3}-\d{4}$",
            r"\yword\y",
            "[^@]+@[^.]+",
            "(?i)(ab|cd){2,5}",
        ] {
            assert!(states(pattern).is_some(), "{pattern}");
        }
    }

    #[test]
    fn the_bound_covers_every_copy() {
        // Each pattern, with the length of the longest text that it matches, which needs as many states.
        let patterns = [
            ("a{200}", 200),
            ("a{2,90}b{80}", 170),
            ("(ab){50}", 100),
            ("((a){5}){6}", 30),
            ("(a{9}){9}", 81),
        ];
        for (pattern, length) in patterns {
            assert!(states(pattern).unwrap() >= f64::from(length), "{pattern}");
        }
    }

    #[test]
    fn nested_bounds_are_refused_in_every_flavour() {
        for pattern in [
            "(a{99}){99}",
            r"\(a\{99\}\)\{99\}",
            "(?x)(a{9 9}) {9 9}",
            "(?x)(a{99})#\n{99}",
        ] {
            assert_eq!(states(pattern), None, "{pattern}");
        }
    }

    #[test]
    fn backtracking_and_many_constraints_are_refused() {
        for pattern in [r"(a)\1", "a(?=b)", "a(?!b)", "(?<=a)b", r"(\y){9}"] {
            assert_eq!(states(pattern), None, "{pattern}");
        }
        for constraint in [r"\m", "a^", "$a", "[[:<:]]", r"\[^"] {
            assert!(states(&constraint.repeat(8)).is_some(), "{constraint}");
            assert_eq!(states(&constraint.repeat(9)), None, "{constraint}");
        }
        assert!(states(&"[^a]".repeat(9)).is_some());
        assert_eq!(super::states(b"(a)(b)", 1), None);
    }
}
