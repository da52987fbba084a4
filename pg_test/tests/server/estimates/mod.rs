//! Row estimates: which clauses, joins and groups are learned, how accurately, and that estimates are monotone.

mod analytics;
mod compound;
mod differential;
mod expressions;
mod functional_dependencies;
mod joins;
mod monotonicity;
mod predicates;
mod relations;
mod sample_evaluation;
mod types;
