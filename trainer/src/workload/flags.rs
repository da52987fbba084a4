//! The flags that name a workload's files.

use std::path::PathBuf;

use anyhow::Result;

use super::read::Workload;

#[derive(clap::Args)]
pub struct WorkloadFiles {
    /// Your own queries, as SQL or as tables#joins#predicates#count: one file, several, or a folder
    #[arg(long, value_name = "FILE", num_args = 1..)]
    pub workload: Vec<PathBuf>,
    /// Comparable pairs among those queries, as i>j lines
    #[arg(long, value_name = "FILE", num_args = 1.., requires = "workload")]
    pub workload_pairs: Vec<PathBuf>,
}

impl WorkloadFiles {
    pub fn read(&self) -> Result<Option<Workload>> {
        (!self.workload.is_empty())
            .then(|| Workload::read(&self.workload, &self.workload_pairs))
            .transpose()
    }

    pub fn lists(&mut self) -> [&mut Vec<PathBuf>; 2] {
        [&mut self.workload, &mut self.workload_pairs]
    }
}
