//! Reads a row security policy as if the query had named its values, where `monom.row_security` is on.
//!
//! A *policy value* is a part of a policy that is the same for every row, such as `(SELECT current_org())`. Each is
//! evaluated once for a query level. A generic plan serves every tenant, so there it counts as a parameter instead.

use std::cell::OnceCell;
use std::rc::Rc;
use std::thread::LocalKey;

use crate::pg::nodes::{Expr, tree};
use crate::pg::optimizer::{Root, RootState, StateType, plan_cache, policy};
use crate::settings;

struct PolicyValue<'p> {
    /// The value as the policy has it, and as the clauses that the planner derives from the policy do.
    written: Expr<'p>,
    inlined: Expr<'p>,
    /// A constant or a parameter, or `None` if evaluating the value failed.
    replacement: OnceCell<Option<Expr<'p>>>,
}

struct PolicyValues;

impl StateType for PolicyValues {
    type State<'p> = Vec<PolicyValue<'p>>;

    fn table() -> &'static LocalKey<RootState<Self>> {
        thread_local!(static TABLE: RootState<PolicyValues> = RootState::default());
        &TABLE
    }
}

/// Returns a clause with its policy values replaced, for estimation only.
pub fn resolve<'p>(root: Root<'p>, clause: Expr<'p>) -> Expr<'p> {
    let Some(values) = of_level(root) else {
        return clause;
    };
    let replacement = |value: &PolicyValue<'p>| {
        *value
            .replacement
            .get_or_init(|| match plan_cache::is_for_all_params(root) {
                true => Some(policy::unknown_value(root, value.written)),
                false => policy::evaluate(root, value.inlined),
            })
    };
    let found = occurrences(&values, clause).into_iter();
    let swaps = Vec::from_iter(found.filter_map(|(node, value)| Some((node, replacement(value)?))));
    match swaps.is_empty() {
        true => clause,
        false => tree::replace_nodes(clause, &swaps),
    }
}

/// Whether a clause has a policy value, and so may select other rows for another tenant.
pub fn are_in<'p>(root: Root<'p>, clause: Expr<'p>) -> bool {
    of_level(root).is_some_and(|values| !occurrences(&values, clause).is_empty())
}

fn of_level<'p>(root: Root<'p>) -> Option<Rc<Vec<PolicyValue<'p>>>> {
    if !settings::serves_under_row_security() {
        return None;
    }
    let known = RootState::<PolicyValues>::get(root);
    let values = known.unwrap_or_else(|| RootState::<PolicyValues>::insert(root, find_all(root)));
    Some(values).filter(|values| !values.is_empty())
}

/// Returns the largest parts of the level's policies that can be evaluated.
fn find_all(root: Root) -> Vec<PolicyValue> {
    let (mut pending, mut values) = (policy::conditions(root), Vec::<PolicyValue>::new());
    while let Some(written) = pending.pop() {
        // Several tables may have the same policy.
        if written.constant().is_some() || values.iter().any(|it| it.written.is_copy_of(written)) {
            continue;
        }
        if let Some(inlined) = policy::inline_if_stable(root, written) {
            let replacement = OnceCell::new();
            values.push(PolicyValue {
                written,
                inlined,
                replacement,
            });
        } else {
            pending.extend(tree::children(written));
        }
    }
    values
}

/// Returns the nodes of a clause that are policy values.
fn occurrences<'v, 'p>(
    values: &'v [PolicyValue<'p>],
    clause: Expr<'p>,
) -> Vec<(Expr<'p>, &'v PolicyValue<'p>)> {
    let (mut pending, mut found) = (vec![clause], Vec::new());
    while let Some(node) = pending.pop() {
        match values.iter().find(|value| value.written.is_copy_of(node)) {
            Some(value) => found.push((node, value)),
            None => pending.extend(tree::children(node)),
        }
    }
    found
}
