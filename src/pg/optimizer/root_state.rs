//! State that our hooks keep for one query level, from one hook call to the next.

use std::cell::RefCell;
use std::rc::Rc;
use std::thread::LocalKey;

use rustc_hash::FxHashMap;

use super::root::{Root, RootId};

/// Names the type of a [`RootState`]'s values, which may hold nodes of their own planning.
pub trait StateType: Sized + 'static {
    /// It is dropped as the planner's memory is freed, and must not read a node then.
    type State<'p>: 'p;

    fn table() -> &'static LocalKey<RootState<Self>>;
}

/// A value for each [`Root`] that has asked for one, which is dropped with the planner's memory.
///
/// This is the only way to keep a node between two hook calls. A value can be reached only through its `Root`,
/// whose lifetime is invariant. So no node of shorter life can be put in, and none can be taken out for longer.
pub struct RootState<T: StateType>(RefCell<FxHashMap<RootId, Rc<T::State<'static>>>>);

impl<T: StateType> Default for RootState<T> {
    fn default() -> Self {
        Self(RefCell::default())
    }
}

impl<T: StateType> RootState<T> {
    pub fn get<'p>(root: Root<'p>) -> Option<Rc<T::State<'p>>> {
        let state = T::table().with(|table| table.0.borrow().get(&root.id()).cloned())?;
        // SAFETY: only a lifetime changes, back to that of the planning for which `insert` stored the value.
        Some(unsafe { Rc::from_raw(Rc::into_raw(state).cast()) })
    }

    pub fn insert<'p>(root: Root<'p>, state: T::State<'p>) -> Rc<T::State<'p>> {
        // The backend may be exiting, and have dropped the table already.
        let remove = |id| drop(T::table().try_with(|table| table.0.borrow_mut().remove(&id)));
        root.memory().on_reset(remove, root.id());
        let state = Rc::new(state);
        // SAFETY: only a lifetime changes. `get` restores it, and the value is removed when the planning's nodes go.
        let erased = unsafe { Rc::from_raw(Rc::into_raw(state.clone()).cast()) };
        T::table().with(|table| table.0.borrow_mut().insert(root.id(), erased));
        state
    }

    /// Whether no planning that is under way has any state.
    pub fn is_empty() -> bool {
        T::table().with(|table| table.0.borrow().is_empty())
    }
}
