//! Trying a query's joins on the synopses. What is worked out for one sub-plan is kept for the others.

use std::borrow::Cow;
use std::ops::Deref;

use rustc_hash::FxHashMap;

use super::forest::{End, Forest};
use super::graph::Graph;
use super::lookups::{Path, Reached, Star};
use super::model::JoinModel;
use super::new_rows::NewRows;
use super::synopsis::{NO_ROW, rows_with_targets};
use crate::summary::{Bounds, PassingRows, count_bits, look_up};

/// A count of n hits is taken to be within this many times its square root of the expected count.
const DEVIATIONS: f64 = 1.5;
/// No hit at all is taken to mean at most this many expected ones.
const MISSED_HITS: f64 = 2.0;
/// An equality that closes a cycle is taken to be no chance once it holds in this many drawn rows.
const TELLING_MATCHES: usize = 4;

#[derive(Clone, Default)]
pub(super) struct Trials {
    /// For each member that has a filter, over all the rows of its synopsis.
    filtered: FxHashMap<usize, PassingRows>,
    /// Over the drawn rows of the path's start: those that lead to a passing row.
    leading: FxHashMap<Reached, PassingRows>,
    cycle_shares: FxHashMap<[Path; 2], Option<f64>>,
}

impl Trials {
    /// What does not depend on one member's filter.
    pub fn without(&self, member: usize) -> Self {
        let mut trials = self.clone();
        trials.filtered.remove(&member);
        trials.leading.retain(|reached, _| reached.member != member);
        trials
    }

    /// The drawn rows of a star's centre that join passing rows of all the given members.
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

    fn leading_to<M: Deref<Target = JoinModel>>(
        &mut self,
        graph: &Graph<M>,
        reached: &Reached,
        drawn: usize,
    ) -> PassingRows {
        let member = &graph.members[reached.member];
        let filtered = member
            .filter
            .as_ref()
            .filter(|_| reached.is_filtered)
            .map(|query| {
                &*self
                    .filtered
                    .entry(reached.member)
                    .or_insert_with(|| member.synopsis().rows.passing_rows(query))
            });
        let (mut leading, joining) = match reached.path.split_first() {
            None => {
                let mut leading = PassingRows::all(drawn);
                let joining = leading.surely.clone();
                filtered
                    .into_iter()
                    .for_each(|filtered| leading.intersect(filtered));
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
                let surely = filtered.map_or_else(
                    || joining.to_vec(),
                    |passing| look_up(&passing.surely, &rows),
                );
                let in_doubt = filtered.filter(|passing| passing.possibly != passing.surely);
                let possibly = in_doubt.map_or_else(
                    || surely.clone(),
                    |passing| look_up(&passing.possibly, &rows),
                );
                (PassingRows { surely, possibly }, joining.into_owned())
            }
        };
        if filtered.is_some() {
            allow_for_new_rows(&mut leading, &joining, member.new_rows);
        }
        leading
    }

    /// What the drawn rows say of a star's join: n ± 1.5 √n hits, less as the draw nears the whole
    /// table. Both bounds rise with every filter.
    pub fn bounds<M: Deref<Target = JoinModel>>(
        &mut self,
        graph: &Graph<M>,
        star: &Star,
    ) -> Bounds {
        let centre = &graph.members[star.centre()];
        let passing = self.passing(graph, star.centre(), star.reached.iter());
        let thinning: f64 = star
            .reached
            .iter()
            .map(|reached| graph.thinning(reached))
            .product();
        let drawn_share = (centre.synopsis().drawn as f64 / centre.all_rows).min(1.0) / thinning;
        let [surely, possibly] =
            [&passing.surely, &passing.possibly].map(|bits| count_bits(bits) as f64);
        let margin = |hits: f64| DEVIATIONS * (hits * (1.0 - drawn_share)).sqrt();
        Bounds {
            least: (surely - margin(surely)).max(0.0) / drawn_share,
            most: (possibly + margin(possibly) + MISSED_HITS * (1.0 - drawn_share)) / drawn_share,
        }
    }

    /// The share of a join's rows in which two more keys are equal, if one member leads to both and its
    /// drawn rows tell. No filter is applied, so the share does not disturb the order of estimates.
    pub fn cycle_share<M: Deref<Target = JoinModel>>(
        &mut self,
        graph: &Graph<M>,
        forest: &Forest,
        members: u64,
        ends: [End; 2],
    ) -> Option<f64> {
        // A parent key's value is its row.
        let to_value = |star: &Star, end: End| {
            let own_step = graph.key(end).references.is_some().then_some(end);
            Some(
                star.path_to(end.member)?
                    .iter()
                    .copied()
                    .chain(own_step)
                    .collect::<Path>(),
            )
        };
        let (star, paths) = graph.stars(forest, members).find_map(|star| {
            let paths = [to_value(&star, ends[0])?, to_value(&star, ends[1])?];
            Some((star, paths))
        })?;
        let measure = |paths: &[Path; 2]| {
            let drawn = graph.members[star.centre()].synopsis().drawn as u32;
            let follow = |path: &[End]| {
                let mut rows: Vec<_> = (0..drawn).collect();
                graph.follow(path, &mut rows);
                rows
            };
            let [left, right] =
                ends.map(|end| follow(star.path_to(end.member).map_or(&[], |path| path)));
            let joined = left
                .iter()
                .zip(&right)
                .filter(|&(&left, &right)| left != NO_ROW && right != NO_ROW)
                .count();
            let [left, right] = paths.each_ref().map(|path| follow(path));
            let equal = left
                .iter()
                .zip(&right)
                .filter(|&(&left, &right)| left == right && left != NO_ROW)
                .count();
            let thinning = ends.map(|end| {
                graph
                    .key(end)
                    .references
                    .as_ref()
                    .map_or(1, |references| references.thinning)
            });
            (equal >= TELLING_MATCHES).then(|| {
                (equal as f64 * f64::from(thinning[0].max(thinning[1])) / joined as f64).min(1.0)
            })
        };
        *self.cycle_shares.entry(paths).or_insert_with_key(measure)
    }
}

/// The drawn rows are in random order, so the first of them can stand for the share that is new. None
/// of those surely passes, and the passing share of those that are `joining` may.
fn allow_for_new_rows(
    rows: &mut PassingRows,
    joining: &[u64],
    NewRows { share, passing }: NewRows,
) {
    let words = |share: f64| (share * joining.len() as f64).ceil() as usize;
    rows.surely
        .iter_mut()
        .take(words(share))
        .for_each(|word| *word = 0);
    rows.possibly
        .iter_mut()
        .zip(joining)
        .take(words(share * passing))
        .for_each(|(word, joining)| *word |= joining);
}
