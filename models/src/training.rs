//! The record of a model's training, which is stored with the model.

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

/// The training record as JSON. Only the trainer parses it, so loading a model for planning does not.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Training(Box<RawValue>);

impl Training {
    pub fn from_record(record: &impl Serialize) -> serde_json::Result<Self> {
        serde_json::value::to_raw_value(record).map(Self)
    }

    pub fn read<T: DeserializeOwned>(&self) -> serde_json::Result<T> {
        serde_json::from_str(self.0.get())
    }
}

impl PartialEq for Training {
    fn eq(&self, other: &Self) -> bool {
        self.0.get() == other.0.get()
    }
}
