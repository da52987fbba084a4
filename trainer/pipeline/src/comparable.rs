//! The paper's directly comparable pair: two queries that differ in one predicate's range.

/// One value for each query of a directly comparable pair. The loose query's range contains the tight one's.
#[derive(Clone, Copy, Debug)]
pub struct Comparable<T> {
    pub loose: T,
    pub tight: T,
}

impl<T> Comparable<T> {
    pub fn as_ref(&self) -> Comparable<&T> {
        Comparable {
            loose: &self.loose,
            tight: &self.tight,
        }
    }

    pub fn map<U>(self, mut each: impl FnMut(T) -> U) -> Comparable<U> {
        Comparable {
            loose: each(self.loose),
            tight: each(self.tight),
        }
    }
}
