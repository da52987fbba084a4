//! A page sample with what was known of its relation at the time, and the file through which backends share it.

use std::time::SystemTime;

use serde::{Deserialize, Serialize};

use super::page_sample::PageSample;
use crate::pg::Oid;
use crate::store::persist::mapped_copies;

/// The state of a relation when it was sampled.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct SampledState {
    pub changed_rows: f64,
    /// The rows that the cumulative statistics count as written to the relation itself.
    pub writes: f64,
    pub pages: u32,
    pub taken_at: SystemTime,
    /// Whether `writes` and `pages` were the same at the sample before. Counts arrive some seconds after their commit,
    /// so only then is the relation known to be idle.
    pub is_settled: bool,
}

/// The start of a file, which is followed by the sample.
#[derive(Serialize, Deserialize)]
struct Header {
    identity: u64,
    state: SampledState,
    checksum: u32,
}

/// Reads a relation's shared sample, if `is_current` accepts its state. A sample holds datums, which are trusted as a
/// table's pages are. So `identity` must cover everything that decides their types.
pub fn read(
    relation: Oid,
    identity: u64,
    is_current: impl FnOnce(SampledState) -> bool,
) -> Option<(SampledState, PageSample)> {
    let file = mapped_copies::open_sample(relation)?;
    let (header, rest) = postcard::take_from_bytes::<Header>(&file).ok()?;
    let is_usable = header.identity == identity
        && is_current(header.state)
        && header.checksum == crc32fast::hash(rest);
    Some((
        header.state,
        is_usable.then(|| postcard::from_bytes(rest))?.ok()?,
    ))
}

/// Shares a sample, which must hold no uncommitted rows. If that fails, each backend takes its own.
pub fn write(relation: Oid, identity: u64, state: SampledState, sample: &PageSample) -> Option<()> {
    let rest = postcard::to_stdvec(sample).ok()?;
    let header = Header {
        identity,
        state,
        checksum: crc32fast::hash(&rest),
    };
    mapped_copies::add_sample(relation, &[&postcard::to_stdvec(&header).ok()?, &rest])
}
