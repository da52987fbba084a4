//! What watching asks of one statement's planning, and what that planning tells it in return.

use std::cell::{Cell, RefCell};

use serde::{Deserialize, Serialize};
use smallvec::SmallVec;

use crate::estimate::serving::ServingModel;
use crate::pg::Oid;
use crate::pg::base::memory::Memory;
use crate::pg::optimizer::rel::Rel;
use crate::pg::optimizer::root::Root;
use crate::pg::statement::planned_stmt::EntryName;

/// The most relations of one statement that can have a factor.
pub const MOST_FACTORS: usize = 4;

/// How many times the estimate's rows one relation has.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Factor {
    /// Tells it from the statement's other relations, in every planning.
    #[serde(rename = "place")]
    pub place: u32,
    pub factor: f32,
}

#[derive(Clone, Copy, Default)]
pub struct Directions {
    /// No model is to serve.
    pub is_withheld: bool,
    /// Whether to list the relations that could have a factor.
    pub lists_opaque: bool,
    pub factors: [Option<Factor>; MOST_FACTORS],
}

impl Directions {
    pub fn has_factors(self) -> bool {
        self.factors.iter().any(Option::is_some)
    }
}

#[derive(Default)]
pub struct Findings {
    /// A model has had a say in some rows.
    pub is_learned: bool,
    /// A factor has.
    pub is_corrected: bool,
    /// Those whose training would bear on the plan.
    pub tables: SmallVec<[Oid; 8]>,
    pub opaque: Vec<OpaqueRelation>,
}

/// One whose size no model sees.
pub struct OpaqueRelation {
    pub place: u32,
    pub name: EntryName,
}

/// Stands for a planning that is under way.
#[derive(Clone, Copy, PartialEq)]
pub struct Ticket(u64);

struct Planning {
    ticket: Ticket,
    /// Nested planning has a memory context of its own.
    memory: Memory,
    directions: Directions,
    findings: Findings,
    /// See [`turn_of`].
    levels: Vec<Root>,
}

thread_local! {
    /// The innermost last. One that has failed goes with its memory.
    static PLANNINGS: RefCell<Vec<Planning>> = const { RefCell::new(Vec::new()) };
    static TICKETS: Cell<u64> = const { Cell::new(0) };
}

/// For the statement that is about to be planned in the current memory context.
pub fn begin(directions: Directions) -> Ticket {
    let (ticket, memory) = (
        Ticket(TICKETS.replace(TICKETS.get() + 1)),
        Memory::current(),
    );
    memory.on_release(|ticket| drop(end(ticket)), ticket);
    PLANNINGS.with_borrow_mut(|plannings| {
        plannings.push(Planning {
            ticket,
            memory,
            directions,
            findings: Findings::default(),
            levels: Vec::new(),
        })
    });
    ticket
}

pub fn end(ticket: Ticket) -> Option<Findings> {
    let remove = |plannings: &RefCell<Vec<Planning>>| {
        let mut plannings = plannings.try_borrow_mut().ok()?;
        let at = plannings.iter().rposition(|known| known.ticket == ticket)?;
        Some(plannings.remove(at).findings)
    };
    PLANNINGS.try_with(remove).ok()?
}

/// The default if the statement is not watched.
pub(super) fn of(root: Root) -> Directions {
    with_planning(root, |planning| planning.directions).unwrap_or_default()
}

/// Notes a table that has been looked up, and the one whose model serves it.
pub(super) fn report_table(root: Root, rel: Rel, serving: Option<&ServingModel>) {
    report(root, |findings| {
        let own = root
            .table(rel)
            .filter(|_| rel.is_top())
            .map(|table| table.relation);
        for table in own
            .into_iter()
            .chain(serving.map(|serving| serving.bound.relation))
        {
            if !findings.tables.contains(&table) {
                findings.tables.push(table);
            }
        }
    });
}

/// How many other levels of the statement were asked about before this one first was.
pub(super) fn turn_of(root: Root) -> Option<usize> {
    with_planning(root, |Planning { levels, .. }| {
        levels
            .iter()
            .position(|&known| known == root)
            .unwrap_or_else(|| {
                levels.push(root);
                levels.len() - 1
            })
    })
}

/// `add` must not call PostgreSQL.
pub(super) fn report(root: Root, add: impl FnOnce(&mut Findings)) {
    with_planning(root, |planning| add(&mut planning.findings));
}

fn with_planning<T>(root: Root, work: impl FnOnce(&mut Planning) -> T) -> Option<T> {
    PLANNINGS.with_borrow_mut(|plannings| {
        let mut innermost_first = plannings.iter_mut().rev();
        innermost_first
            .find(|planning| planning.memory == root.memory())
            .map(work)
    })
}
