//! Reads a row security policy as if the query had named its values, where `monom.row_security` is on.
//!
//! A *policy value* is a part of a policy that is the same for every row, such as `(SELECT current_org())`. Each is
//! evaluated once for a planning. A generic plan serves every tenant, so there it counts as a parameter instead.

use std::cell::{OnceCell, RefCell};
use std::rc::Rc;
use std::thread::LocalKey;

use crate::pg::nodes::{Expr, tree};
use crate::pg::optimizer::set_function::InSubselect;
use crate::pg::optimizer::{Root, RootState, StateType, plan_cache, policy};
use crate::settings;

#[derive(Clone, Copy)]
struct PolicyValue<'p> {
    /// The value as the policy has it, and as the clauses that the planner derives from the policy do.
    written: Expr<'p>,
    inlined: Expr<'p>,
}

/// What is kept for a query level.
#[derive(Default)]
struct LevelValues<'p> {
    values: OnceCell<Vec<PolicyValue<'p>>>,
    /// In the top level: each inlined value that any level has needed, with its constant or parameter. That is `None`
    /// if evaluating the value failed.
    replacements: RefCell<Vec<(Expr<'p>, Option<Expr<'p>>)>>,
}

struct PolicyValues;

impl StateType for PolicyValues {
    type State<'p> = LevelValues<'p>;

    fn table() -> &'static LocalKey<RootState<Self>> {
        thread_local!(static TABLE: RootState<PolicyValues> = RootState::default());
        &TABLE
    }
}

/// Returns a clause with its policy values replaced, for estimation only.
pub fn resolve<'p>(root: Root<'p>, clause: Expr<'p>) -> Expr<'p> {
    let swap = |(node, value): (Expr<'p>, PolicyValue<'p>)| {
        let value = replacement(root, value.inlined)?;
        Some((
            node,
            InSubselect::of(root, node).map_or(value, |test| test.with_value(value)),
        ))
    };
    match &Vec::from_iter(occurrences(root, clause).into_iter().filter_map(swap))[..] {
        [] => clause,
        swaps => tree::replace_nodes(clause, swaps),
    }
}

/// Whether a clause has a policy value, and so may select other rows for another tenant.
pub fn are_in<'p>(root: Root<'p>, clause: Expr<'p>) -> bool {
    !occurrences(root, clause).is_empty()
}

fn replacement<'p>(root: Root<'p>, inlined: Expr<'p>) -> Option<Expr<'p>> {
    let top = of_level(std::iter::successors(Some(root), |root| root.parent()).last()?);
    if let Some(&(_, known)) = top
        .replacements
        .borrow()
        .iter()
        .find(|(known, _)| known.is_copy_of(inlined))
    {
        return known;
    }
    let replacement = match plan_cache::is_making_generic_plan(root) {
        true => Some(policy::unknown_value(root, inlined)),
        false => policy::evaluate(root, inlined),
    };
    top.replacements.borrow_mut().push((inlined, replacement));
    replacement
}

/// Returns the nodes of a clause that are policy values, or that test a column against one with IN.
fn occurrences<'p>(root: Root<'p>, clause: Expr<'p>) -> Vec<(Expr<'p>, PolicyValue<'p>)> {
    if !settings::serves_under_row_security() {
        return Vec::new();
    }
    let (level, mut pending, mut found) = (of_level(root), vec![clause], Vec::new());
    let values = level.values.get_or_init(|| find_all(root));
    while let Some(node) = pending.pop().filter(|_| !values.is_empty()) {
        let written = InSubselect::of(root, node).map_or(node, |test| test.selected);
        match values
            .iter()
            .find(|value| value.written.is_copy_of(written))
        {
            Some(&value) => found.push((node, value)),
            None => pending.extend(tree::children(node)),
        }
    }
    found
}

fn of_level<'p>(root: Root<'p>) -> Rc<LevelValues<'p>> {
    RootState::<PolicyValues>::get(root)
        .unwrap_or_else(|| RootState::<PolicyValues>::insert(root, LevelValues::default()))
}

/// Returns the largest parts of the level's policies that can be evaluated. A user's function is left out where a CASE
/// may keep the query from ever calling it.
fn find_all(root: Root) -> Vec<PolicyValue> {
    let mut pending = Vec::from_iter(
        policy::conditions(root)
            .into_iter()
            .map(|condition| (condition, false)),
    );
    let mut values = Vec::new();
    while let Some((node, is_conditional)) = pending.pop() {
        let written = InSubselect::of(root, node).map_or(node, |test| test.selected);
        if node.constant().is_some() {
            continue;
        }
        match policy::inline_if_stable(root, written) {
            Some(inlined) if is_conditional && policy::may_run_user_code(inlined) => {}
            Some(inlined) => values.push(PolicyValue { written, inlined }),
            None => {
                let is_conditional = is_conditional || policy::is_conditional(node);
                pending.extend(
                    tree::children(node)
                        .into_iter()
                        .map(|child| (child, is_conditional)),
                );
            }
        }
    }
    values
}
