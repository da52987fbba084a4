//! Why a table or a clause keeps PostgreSQL's estimate.

pub type Result<T, E = Fallback> = std::result::Result<T, E>;

/// A reason for falling back on PostgreSQL's estimate. `monom_explain` shows its text.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Fallback {
    // Reasons that concern a whole table.
    #[error("the table has no model")]
    NoModel,
    #[error("the model is unusable; monom_models says why")]
    Unusable,
    #[error("the model is stale")]
    Stale,
    #[error("the scan takes a sample")]
    TableSample,
    #[error("the model covers the table's children too")]
    OnlyParent,
    #[error("the model could not be loaded just now")]
    NotLoaded,
    #[error("row security, a security barrier or missing rights hide the table's values")]
    Hidden,
    #[error("PostgreSQL did not estimate the table's clauses itself")]
    NotEstimated,

    // Reasons that concern one clause.
    #[error("it reads no column, or repeats what other clauses say")]
    Redundant,
    #[error("it is not on a learned column or expression")]
    NotLearned,
    #[error("the column's learned values cannot be read")]
    Unreadable,
    #[error("its value is not known when the query is planned")]
    NotConstant,
    #[error("its value is not known when the query is planned, so the model gives an average")]
    Averaged,
    #[error("PostgreSQL does not work out its value when the query is planned")]
    NotFolded,
    #[error("its value is a record of another type")]
    OtherRecordType,
    /// A clause with this reason is evaluated on sampled values instead, so users never see the text.
    #[error("it is no plain comparison of a column with a constant")]
    NotAComparison,
    /// A clause with this reason is read again later, so users never see the text.
    #[error("the other relations have not been sized yet")]
    NotSized,
    #[error("it uses a function or type that is not run on a model's values")]
    NotAllowed,
    #[error("it raises errors on the model's values")]
    RaisesErrors,
    #[error("it is too costly to try on the model's values")]
    TooCostly,
    #[error("indexes leave too few rows to repay trying it on the model's values")]
    FewRows,
    #[error("the table has changed, and its pages cannot be sampled")]
    PagesNotSampled,
    #[error("the model has no specimens of its columns")]
    NoValueSample,
    #[error("it has more than 10000 values")]
    TooManyValues,
    #[error("it is nested more than 32 deep")]
    TooDeep,
    #[error("it has too many alternatives across columns")]
    TooManyAlternatives,
    #[error("the model has not learned this partition's key")]
    PartitionKey,
    #[error("none of its keys is a learned column or expression")]
    NoLearnedKey,
    #[error("it is not on the learned columns of one table beneath the subquery")]
    NotTracedToTable,
    #[error("it is not a learned join")]
    NotLearnedJoin,
}
