//! How a plan was made. This is attached to the plan, which may be cached and executed much later.

use smallvec::SmallVec;

use crate::pg::statement::{Plan, PlannedStmt};
use crate::planner::overrides::{Estimate, ListedPath, Quantity, TableSet};
use crate::watch::choice::class::{Agreement, ClassKey};
use crate::watch::choice::{Decision, Side};
use crate::watch::history::{Estimator, ModelUse, Provenance};
use crate::watch::key::QueryKey;

#[derive(Clone, Copy)]
pub struct PlanInfo {
    pub provenance: Provenance,
    pub lists_estimates: bool,
    /// Whether the statement had corrections, or a plan that was found slower.
    pub depends_on_role: bool,
    /// The hash of the key that the plan was made for. Another role may execute the plan.
    pub key_hash: u32,
    pub query: QueryKey,
}

type Words = SmallVec<[u32; 16]>;

impl PlanInfo {
    /// Attaches the info as words: one of flags, those of the key, three for each decision, and four for each estimate that
    /// is listed. Each word is an allocation, so none is spent on what most plans lack.
    pub fn attach(self, plan: PlannedStmt, listed: &[ListedPath]) {
        let provenance = self.provenance;
        let mut words = self.header(plan.query_id());
        words.extend(
            provenance
                .models
                .into_iter()
                .chain(provenance.custom)
                .flat_map(encode),
        );
        for (node, estimate) in nodes_of(plan, listed) {
            let id = (node.id() as u32) << 2
                | u32::from(estimate.is_at_limit) << 1
                | u32::from(estimate.quantity == Quantity::RowsRead);
            words.extend([
                id,
                estimate.fingerprint,
                estimate.rows.to_bits(),
                estimate.tables.0,
            ]);
        }
        plan.attach_words(self.key_hash, &words);
    }

    /// Returns the words of the flags and of the key. The key's ID is left out if it is the plan's `query_id`.
    pub fn header(self, query_id: u64) -> Words {
        let (provenance, has_text_hash) = (self.provenance, self.query.id != query_id);
        let flags = [
            provenance.was_enabled,
            provenance.is_cacheable,
            provenance.were_custom_plans_wanted,
            self.lists_estimates,
            self.depends_on_role,
            has_text_hash,
            provenance.models.is_some(),
            provenance.custom.is_some(),
        ];
        let bits = flags
            .into_iter()
            .rfold(0, |bits, flag| bits << 1 | u8::from(flag));
        let first = [
            bits,
            provenance.estimator as u8,
            provenance.model_use as u8,
            provenance.generation,
        ];
        let mut words =
            Words::from_slice(&[u32::from_le_bytes(first), self.key_hash, self.query.tables]);
        if has_text_hash {
            words.extend([self.query.id as u32, (self.query.id >> 32) as u32]);
        }
        words
    }

    /// Returns what is attached to a plan, or `None` if it was made without watching.
    pub fn read(plan: PlannedStmt) -> Option<Self> {
        Self::take(plan, &mut plan.attached_words())
    }

    fn take(plan: PlannedStmt, words: &mut impl Iterator<Item = u32>) -> Option<Self> {
        use Estimator::{Corrected, Learned, Postgres};
        use ModelUse::{Consulted, NoModel, NotConsulted};
        let [bits, estimator, model_use, generation] = words.next()?.to_le_bytes();
        let [
            was_enabled,
            is_cacheable,
            were_custom_plans_wanted,
            lists_estimates,
            depends_on_role,
            has_text_hash,
            has_models,
            has_custom,
        ] = std::array::from_fn(|bit| bits >> bit & 1 == 1);
        let (key_hash, tables) = (words.next()?, words.next()?);
        let id = match has_text_hash {
            true => u64::from(words.next()?) | u64::from(words.next()?) << 32,
            false => plan.query_id(),
        };
        let provenance = Provenance {
            estimator: *[Postgres, Learned, Corrected].get(usize::from(estimator))?,
            model_use: *[NotConsulted, NoModel, Consulted].get(usize::from(model_use))?,
            was_enabled,
            is_cacheable,
            were_custom_plans_wanted,
            generation,
            models: has_models.then(|| decode(words)).flatten(),
            custom: has_custom.then(|| decode(words)).flatten(),
        };
        Some(Self {
            provenance,
            lists_estimates,
            depends_on_role,
            key_hash,
            query: QueryKey { id, tables },
        })
    }
}

fn encode(
    Decision {
        class,
        agreement,
        side,
    }: Decision,
) -> [u32; 3] {
    let (kind, baseline) = match agreement {
        Agreement::Unknown => (0, ClassKey::default()),
        Agreement::Same => (1, ClassKey::default()),
        Agreement::Different(baseline) => (2, baseline),
    };
    let bytes = [kind, side as u8, class.cost_step, baseline.cost_step];
    [u32::from_le_bytes(bytes), class.shape, baseline.shape]
}

fn decode(words: &mut impl Iterator<Item = u32>) -> Option<Decision> {
    let [kind, side, cost_step, baseline_step] = words.next()?.to_le_bytes();
    let mut key = |cost_step| {
        Some(ClassKey {
            shape: words.next()?,
            cost_step,
        })
    };
    let (class, baseline) = (key(cost_step)?, key(baseline_step)?);
    let agreements = [
        Agreement::Unknown,
        Agreement::Same,
        Agreement::Different(baseline),
    ];
    Some(Decision {
        class,
        agreement: *agreements.get(usize::from(kind))?,
        side: *[Side::Candidate, Side::Baseline, Side::Control].get(usize::from(side))?,
    })
}

/// Returns the plan node of each listed path that is in the plan. Nodes such as a Hash copy their input's rows, so it
/// is the lowest one that has the path's.
fn nodes_of<'a>(plan: PlannedStmt<'a>, listed: &[ListedPath]) -> Vec<(Plan<'a>, Estimate)> {
    let tops = std::iter::once(plan.top()).chain(plan.subplans());
    let (mut pending, mut found): (Vec<_>, Vec<_>) =
        (tops.filter(|_| !listed.is_empty()).collect(), Vec::new());
    while let Some(node) = pending.pop() {
        let children = node.children();
        if children.iter().all(|child| child.rows() != node.rows()) {
            let own = listed.iter().filter(|path| path.rows == node.rows());
            found.extend(own.map(|path| (node, path.estimate)));
        }
        pending.extend(children);
    }
    found
}

/// Returns the estimates that are listed in a plan, each with the ID of its node.
pub fn listed_estimates(plan: PlannedStmt) -> impl Iterator<Item = (i32, Estimate)> {
    let mut words = plan.attached_words();
    PlanInfo::take(plan, &mut words);
    std::iter::from_fn(move || {
        let id = words.next()?;
        let estimate = Estimate {
            quantity: [Quantity::Rows, Quantity::RowsRead][id as usize & 1],
            is_at_limit: id >> 1 & 1 == 1,
            fingerprint: words.next()?,
            rows: f32::from_bits(words.next()?),
            tables: TableSet(words.next()?),
        };
        Some(((id >> 2) as i32, estimate))
    })
}
