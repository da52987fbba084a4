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
pub const TWO_COLUMNS: LeftOut = "it compares two columns";
pub const NOT_CONSTANT: LeftOut = "its value is not known when the query is planned";
pub const AVERAGED: LeftOut =
    "its value is not known when the query is planned, so the model gives an average";
pub const NOT_EVALUATED: LeftOut =
    "PostgreSQL does not work out its value when the query is planned";
pub const NOT_ORDER: LeftOut = "its operator is not one of the column's order";
pub const OTHER_COLLATION: LeftOut = "it uses another collation than the column's";
pub const OTHER_RECORD: LeftOut = "its value is a record of another type";
pub const NOT_PREFIX: LeftOut = "its pattern is not a plain prefix";
pub const PREFIX_NOT_RANGE: LeftOut =
    "a prefix is not a range in the column's collation, and not all its values are kept";
pub const TOO_LONG: LeftOut = "it has more than 10000 values";
pub const TOO_DEEP: LeftOut = "it is nested more than 32 deep";
pub const TOO_BROAD: LeftOut = "it has too many alternatives across columns";
pub const PARTITION_KEY: LeftOut = "the model has not learned this partition's key";
pub const NOT_LEARNED_KEYS: LeftOut = "none of its keys is a learned column or expression";
pub const NOT_TRACED: LeftOut =
    "it is not on the learned columns of one table beneath the subquery";
pub const NOT_LEARNED_JOIN: LeftOut = "it is not a learned join";
