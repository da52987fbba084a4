//! The leads of walks that a level has worked out, since many paths share one.

use crate::estimate::paths::ordered_scan::ScanOrder;

#[derive(Default)]
pub struct StartupFractions {
    known: Vec<(StartupKey, f64)>,
}

#[derive(Clone, Copy, PartialEq)]
pub struct StartupKey {
    pub rti: u32,
    pub order: ScanOrder,
    pub sought: Sought,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Sought {
    /// The table's matches, among its rows that pass on these columns.
    Matches { enforced: u64 },
    /// The rows of the level's whole join, among the table's matches.
    Joined,
}

impl StartupFractions {
    pub fn get(&self, question: StartupKey) -> Option<f64> {
        let mut known = self.known.iter();
        known.find_map(|&(asked, lead)| (asked == question).then_some(lead))
    }

    pub fn add(&mut self, question: StartupKey, lead: f64) {
        self.known.push((question, lead));
    }
}
