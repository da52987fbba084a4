//! Evaluates a query's joins on the synopses, and caches the results for all of its sub-plans.

use std::borrow::Cow;
use std::iter::zip;
use std::ops::Deref;

use rustc_hash::FxHashMap;

use super::forest::{Forest, JoinEnd};
use super::graph::Graph;
use super::model::JoinModel;
use super::star::{KeyPath, Reached, Star};
use super::synopsis::{NO_ROW, rows_with_targets};
use crate::NewRows;
use crate::summary::{Bounds, PassingRows, count_bits, gather_bits};

/// A count of n hits is assumed to be within this many times √n of its expected value.
pub(super) const DEVIATIONS: f64 = 1.5;
/// The same for an estimate that is already averaged with the hits. It needs the bounds less, and each time that they
/// apply they make it inconsistent with the estimates of the query's parts.
pub(super) const DEVIATIONS_AFTER_AVERAGING: f64 = 2.25;
/// The hits that are added to the upper bound, so that finding none does not prove that there are none.
const MISSED_HITS: f64 = 2.0;
/// A cycle-closing equality's measured selectivity is trusted once it holds in this many drawn rows.
const MIN_CYCLE_MATCHES: usize = 4;

/// The drawn rows that surely pass a star join's filters, and those that possibly do. Both are monotone in every filter.
pub(super) struct StarHits {
    surely: f64,
    possibly: f64,
    sampling_rate: f64,
}

impl StarHits {
    /// Estimates the join's rows from its hits. Where the two counts differ, it takes the nearest to `otherwise`.
    pub fn estimate(&self, otherwise: f64) -> f64 {
        let [min, max] = [self.surely, self.possibly].map(|hits| hits / self.sampling_rate);
        Bounds { min, max }.clamp(otherwise)
    }

    /// Bounds the join's rows by its n hits: (n ± `deviations` √n) / sampling rate. The margin shrinks to zero as the
    /// rate nears one.
    pub fn bounds(&self, deviations: f64) -> Bounds {
        let Self {
            surely,
            possibly,
            sampling_rate,
        } = *self;
        let margin = |hits: f64| deviations * (hits * (1.0 - sampling_rate)).sqrt();
        Bounds {
            min: (surely - margin(surely)).max(0.0) / sampling_rate,
            max: (possibly + margin(possibly) + MISSED_HITS * (1.0 - sampling_rate))
                / sampling_rate,
        }
    }
}

#[derive(Clone, Default)]
pub(super) struct SynopsisHits {
    /// For each filtered member, the rows of its synopsis that pass.
    filtered: FxHashMap<usize, PassingRows>,
    /// For each foreign-key path, the drawn rows at its start that lead to a passing row at its end.
    leading: FxHashMap<Reached, PassingRows>,
    cycle_selectivities: FxHashMap<[KeyPath; 2], Option<f64>>,
}

impl SynopsisHits {
    /// Returns a copy without the results that depend on one member's filter.
    pub fn without(&self, member: usize) -> Self {
        let mut hits = self.clone();
        hits.filtered.remove(&member);
        hits.leading.retain(|reached, _| reached.member != member);
        hits
    }

    /// Returns the drawn rows of a star's centre that join passing rows of all the given members.
    pub fn passing<'a, M: Deref<Target = JoinModel>>(
        &mut self,
        graph: &Graph<M>,
        centre: usize,
        members: impl Iterator<Item = &'a Reached>,
    ) -> PassingRows {
        let drawn = graph.members[centre].synopsis().drawn;
        let mut passing = PassingRows::all(drawn);
        for reached in members {
            if !self.leading.contains_key(reached) {
                let leading = self.leading_to(graph, reached, drawn);
                self.leading.insert(reached.clone(), leading);
            }
            passing.intersect(&self.leading[reached]);
        }
        passing
    }

    /// Returns the `drawn` rows of a star's centre whose foreign-key path leads to a passing row of the reached member.
    fn leading_to<M: Deref<Target = JoinModel>>(
        &mut self,
        graph: &Graph<M>,
        reached: &Reached,
        drawn: usize,
    ) -> PassingRows {
        let member = &graph.members[reached.member];
        let filter = member.filter.as_ref().filter(|_| reached.is_filtered);
        let filtered = filter.map(|query| {
            let cached = self.filtered.entry(reached.member);
            &*cached.or_insert_with(|| member.synopsis().rows.passing_rows(query))
        });
        let (mut leading, joining) = match reached.path.split_first() {
            None => {
                let mut leading = PassingRows::all(drawn);
                let joining = leading.surely.clone();
                if let Some(filtered) = filtered {
                    leading.intersect(filtered);
                }
                (leading, joining)
            }
            Some((&first, further)) => {
                let Some(references) = &graph.key(first).references else {
                    return PassingRows::all(drawn);
                };
                let mut rows = Cow::Borrowed(&references.targets[..drawn]);
                let mut joining = Cow::Borrowed(references.joining(drawn));
                if !further.is_empty() {
                    graph.follow(further, rows.to_mut());
                    joining = Cow::Owned(rows_with_targets(&rows));
                }
                let surely = match filtered {
                    Some(passing) => gather_bits(&passing.surely, &rows),
                    None => joining.to_vec(),
                };
                let possibly = match filtered.filter(|passing| passing.possibly != passing.surely) {
                    Some(passing) => gather_bits(&passing.possibly, &rows),
                    None => surely.clone(),
                };
                (PassingRows { surely, possibly }, joining.into_owned())
            }
        };
        if filtered.is_some() {
            allow_for_new_rows(&mut leading, &joining, member.new_rows);
        }
        leading
    }

    /// Counts a star join's hits among the drawn rows.
    pub fn count<M: Deref<Target = JoinModel>>(
        &mut self,
        graph: &Graph<M>,
        star: &Star,
    ) -> StarHits {
        let centre = &graph.members[star.centre()];
        let passing = self.passing(graph, star.centre(), star.reached.iter());
        let thinning = |reached: &Reached| graph.thinning(&reached.path);
        let thinning: f64 = star.reached.iter().map(thinning).product();
        let sampling_rate = (centre.synopsis().drawn as f64 / centre.all_rows).min(1.0) / thinning;
        let [surely, possibly] =
            [&passing.surely, &passing.possibly].map(|bits| count_bits(bits) as f64);
        StarHits {
            surely,
            possibly,
            sampling_rate,
        }
    }

    /// Measures the selectivity of an equality that closes a cycle, on the drawn rows of a member that has a path to
    /// both keys. Returns `None` if there is no such member, or too few matches. Filters are ignored, so that the
    /// result cannot break monotonicity.
    pub fn cycle_selectivity<M: Deref<Target = JoinModel>>(
        &mut self,
        graph: &Graph<M>,
        forest: &Forest,
        members: u64,
        ends: [JoinEnd; 2],
    ) -> Option<f64> {
        // A parent key's value is identified by its own row, and any other key's by its target.
        let to_value = |star: &Star, end: JoinEnd| {
            let mut path = star.path_to(end.member)?.clone();
            path.extend(graph.key(end).references.is_some().then_some(end));
            Some(path)
        };
        let (star, paths) = graph.stars(forest, members).find_map(|star| {
            let paths = [to_value(&star, ends[0])?, to_value(&star, ends[1])?];
            Some((star, paths))
        })?;
        let measure = |paths: &[KeyPath; 2]| {
            let drawn = graph.members[star.centre()].synopsis().drawn as u32;
            let follow = |path: &[JoinEnd]| {
                let mut rows: Vec<_> = (0..drawn).collect();
                graph.follow(path, &mut rows);
                rows
            };
            let [left, right] =
                ends.map(|end| follow(star.path_to(end.member).map_or(&[], |path| path)));
            let joined = zip(left, right)
                .filter(|&(left, right)| left != NO_ROW && right != NO_ROW)
                .count();
            let [left, right] = paths.each_ref().map(|path| follow(path));
            let equal = zip(left, right)
                .filter(|&(left, right)| left == right && left != NO_ROW)
                .count();
            let thinning = graph.thinning(&[ends[0]]).max(graph.thinning(&[ends[1]]));
            (equal >= MIN_CYCLE_MATCHES).then(|| (equal as f64 * thinning / joined as f64).min(1.0))
        };
        *self
            .cycle_selectivities
            .entry(paths)
            .or_insert_with_key(measure)
    }
}

/// Widens `rows` to allow for rows added since training. The drawn rows are in random order, so the first of them stand
/// for the new rows. None of those surely passes. A part of them, given by the new rows' selectivity, possibly passes
/// if it is `joining`.
fn allow_for_new_rows(rows: &mut PassingRows, joining: &[u64], new: NewRows) {
    let words = |fraction: f64| (fraction * joining.len() as f64).ceil() as usize;
    for word in rows.surely.iter_mut().take(words(new.fraction)) {
        *word = 0;
    }
    for (word, joining) in
        zip(&mut rows.possibly, joining).take(words(new.fraction * new.selectivity))
    {
        *word |= joining;
    }
}
