//! Why a clause keeps PostgreSQL's selectivity, as `monom_explain` words it.

pub type LeftOut = &'static str;

// For a whole table.
pub const NO_MODEL: LeftOut = "the table has no model";
pub const UNUSABLE: LeftOut = "the model is unusable; monom_models says why";
pub const STALE: LeftOut = "the model is stale";
pub const SAMPLED: LeftOut = "the scan takes a sample";
pub const WITHOUT_CHILDREN: LeftOut = "the model covers the table's children too";
pub const NOT_LOADED: LeftOut = "the model could not be loaded just now";
pub const HIDDEN: LeftOut =
    "row security, a security barrier or missing rights hide the table's values";
pub const NOT_ESTIMATED: LeftOut = "PostgreSQL did not estimate the table's clauses itself";

// For one clause.
pub const REDUNDANT: LeftOut = "it reads no column, or repeats what other clauses say";
pub const NOT_LEARNED: LeftOut = "it is not on a learned column or expression";
pub const UNREADABLE: LeftOut = "the column's learned values cannot be read";
pub const NOT_CONSTANT: LeftOut = "its value is not known when the query is planned";
pub const AVERAGED: LeftOut =
    "its value is not known when the query is planned, so the model gives an average";
pub const NOT_EVALUATED: LeftOut =
    "PostgreSQL does not work out its value when the query is planned";
pub const OTHER_RECORD: LeftOut = "its value is a record of another type";
/// Such a clause is tried on the model's values, so this is never the last word on it.
pub const NO_SET: LeftOut = "it is no plain comparison of a column with a constant";
pub const NOT_ALLOWED: LeftOut = "it uses a function or type that is not run on a model's values";
pub const FAILS: LeftOut = "it raises errors on the model's values";
pub const TOO_COSTLY: LeftOut = "it is too costly to try on the model's values";
pub const NEW_ROWS_UNSEEN: LeftOut = "the table has changed, and its pages cannot be sampled";
pub const NO_SPECIMENS: LeftOut = "the model has no specimens of its columns";
pub const TOO_LONG: LeftOut = "it has more than 10000 values";
pub const TOO_DEEP: LeftOut = "it is nested more than 32 deep";
pub const TOO_BROAD: LeftOut = "it has too many alternatives across columns";
pub const PARTITION_KEY: LeftOut = "the model has not learned this partition's key";
pub const NOT_LEARNED_KEYS: LeftOut = "none of its keys is a learned column or expression";
pub const NOT_TRACED: LeftOut =
    "it is not on the learned columns of one table beneath the subquery";
pub const NOT_LEARNED_JOIN: LeftOut = "it is not a learned join";
