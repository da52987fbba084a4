//! monom changes estimates and nothing else: results, errors, locks and transactions are as on stock PostgreSQL.

mod allow_list;
mod errors;
mod like_stock;
mod limits;
mod other_extensions;
mod parallel_and_nested;
mod side_effects;
