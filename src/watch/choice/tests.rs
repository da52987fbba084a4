//! What a choice makes of simulated statements.
