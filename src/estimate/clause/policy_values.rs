//! Reads a row security policy as if the query had named its values, where `monom.row_security` is on.
//!
//! A *policy value* is a part of a policy that is the same for every row, such as `(SELECT current_org())`. Each is
//! evaluated once for a planning. A generic plan serves every tenant, so there it counts as a parameter instead.

use std::cell::{OnceCell, RefCell};
use std::rc::Rc;
use std::thread::LocalKey;

use crate::pg::nodes::{Expr, ExprKind, tree};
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

impl<'p> LevelValues<'p> {
    fn values(&self, root: Root<'p>) -> &[PolicyValue<'p>] {
        self.values.get_or_init(|| find_all(root))
    }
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
    if !are_in(root, clause) {
        return clause;
    }
    let mut swaps = Vec::new();
    add_swaps(root, clause, &mut swaps);
    tree::replace_nodes(clause, &swaps)
}

/// Whether a clause has a policy value, and so may select other rows for another tenant.
pub fn are_in<'p>(root: Root<'p>, clause: Expr<'p>) -> bool {
    let has_values = || !of_level(root).values(root).is_empty();
    settings::serves_under_row_security()
        && has_values()
        && tree::descendants(clause)
            .into_iter()
            .any(|node| value_at(root, node).is_some())
}

/// Adds the replacement of each policy value in a tree, and returns that of the whole tree if it has one.
///
/// As in the executor, an AND or an OR ends at the first arm that decides it. So an administrator does not pay for the
/// function in `is_admin() OR org IN (SELECT my_orgs())`.
fn add_swaps<'p>(
    root: Root<'p>,
    node: Expr<'p>,
    swaps: &mut Vec<(Expr<'p>, Expr<'p>)>,
) -> Option<Expr<'p>> {
    let whole = if let Some(value) = value_at(root, node) {
        let value = replacement(root, value.inlined)?;
        InSubselect::of(root, node).map_or(value, |test| test.with_value(value))
    } else {
        let deciding = match ExprKind::of(node) {
            ExprKind::And(_) => Some(false),
            ExprKind::Or(_) => Some(true),
            _ => None,
        };
        let decides = |arm: &Expr| {
            deciding.is_some_and(|truth| {
                arm.constant()
                    .flatten()
                    .is_some_and(|value| value.as_bool() == truth)
            })
        };
        let children = tree::children(node).into_iter();
        children
            .filter_map(|child| add_swaps(root, child, swaps))
            .find(decides)?
    };
    swaps.push((node, whole));
    Some(whole)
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

/// Returns the policy value that a node is, or that it tests a column against with IN.
fn value_at<'p>(root: Root<'p>, node: Expr<'p>) -> Option<PolicyValue<'p>> {
    let written = possible_value(root, node);
    let level = of_level(root);
    let mut values = level.values(root).iter().copied();
    values.find(|value| value.written.is_copy_of(written))
}

/// Returns what may be a policy value at a node: what an `IN (SELECT ...)` selects, or else the node itself.
fn possible_value<'p>(root: Root<'p>, node: Expr<'p>) -> Expr<'p> {
    InSubselect::of(root, node).map_or(node, |test| test.selected)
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
        let written = possible_value(root, node);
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
