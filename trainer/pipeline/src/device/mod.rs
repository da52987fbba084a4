//! Chooses where a network is trained: on the CPU, or on a GPU through CUDA.

#[cfg(feature = "cuda")]
mod cuda_libraries;

use candle_core::Device;
use serde::{Deserialize, Serialize};

use crate::error::{Cause, Error, Result};

/// The `device` option.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum DeviceChoice {
    Auto,
    Cpu,
    Cuda,
}

/// Opens the training device. `auto` falls back to the CPU; `cuda` fails with an error that says what is missing.
pub fn open(choice: DeviceChoice) -> Result<Device> {
    match choice {
        DeviceChoice::Cpu => Ok(Device::Cpu),
        DeviceChoice::Auto => Ok(open_cuda().unwrap_or(Device::Cpu)),
        DeviceChoice::Cuda => open_cuda().map_err(|why| {
            let error = Error::new(Cause::Unsupported, "no CUDA device is available");
            error.detail(why).hint("Set \"device\" to 'auto' or 'cpu'.")
        }),
    }
}

#[cfg(feature = "cuda")]
fn open_cuda() -> Result<Device, String> {
    cuda_libraries::load()?;
    Device::new_cuda(0).map_err(|error| error.to_string())
}

#[cfg(not(feature = "cuda"))]
fn open_cuda() -> Result<Device, String> {
    Err("This build of monom lacks the \"cuda\" feature.".to_owned())
}
