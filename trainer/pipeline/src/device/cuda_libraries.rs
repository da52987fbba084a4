//! Loads CUDA's shared libraries when a GPU is first wanted.
//!
//! candle links to the driver, cuBLAS and cuRAND, so a program that uses it cannot start where one is missing, and
//! every backend would map them. So this module defines the functions that candle calls, each as a jump through a table
//! that [`load`] fills, and `build.rs` gives the linker empty libraries. A function that the lists below lack is then an
//! undefined symbol when `monom-trainer` is linked.

use std::arch::global_asm;
use std::ffi::c_void;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicPtr, Ordering};

use candle_core::cuda::cudarc::driver::sys::CUDA_VERSION;
use libloading::Library;

/// A function of a shared library, and where its address is kept once the library is loaded.
struct Import {
    name: &'static str,
    address: &'static AtomicPtr<c_void>,
}

#[cfg(target_arch = "x86_64")]
macro_rules! jump_through_address {
    () => {
        "jmp qword ptr [rip + {address}]"
    };
}

#[cfg(target_arch = "aarch64")]
macro_rules! jump_through_address {
    () => {
        "adrp x16, {address}\nldr x16, [x16, :lo12:{address}]\nbr x16"
    };
}

/// Defines the named functions, and the list of their imports. They are hidden, so that another extension in the same
/// backend still finds the real ones.
macro_rules! imports {
    ($list:ident: $($name:ident)*) => {
        static $list: &[Import] = &[$({
            mod import {
                use super::*;

                pub static ADDRESS: AtomicPtr<c_void> = AtomicPtr::new(std::ptr::null_mut());
                global_asm!(
                    ".text",
                    ".p2align 4",
                    concat!(".globl ", stringify!($name)),
                    concat!(".hidden ", stringify!($name)),
                    concat!(".type ", stringify!($name), ", %function"),
                    concat!(stringify!($name), ":"),
                    ".hidden {address}",
                    jump_through_address!(),
                    address = sym ADDRESS,
                );
            }
            Import { name: stringify!($name), address: &import::ADDRESS }
        }),*];
    };
}

imports!(DRIVER:
    cuCtxDestroy_v2 cuCtxGetCurrent cuCtxSetCurrent cuDeviceGet cuDeviceGetAttribute cuDevicePrimaryCtxRelease_v2
    cuDevicePrimaryCtxRetain cuEventCreate cuEventDestroy_v2 cuEventRecord cuGetErrorString cuInit cuLaunchKernel
    cuMemAllocAsync cuMemAlloc_v2 cuMemFreeAsync cuMemFree_v2 cuMemcpyDtoDAsync_v2 cuMemcpyDtoHAsync_v2
    cuMemcpyHtoDAsync_v2 cuMemcpyPeerAsync cuMemsetD8Async cuModuleGetFunction cuModuleLoad cuModuleLoadData
    cuModuleUnload cuStreamDestroy_v2 cuStreamIsCapturing cuStreamSynchronize cuStreamWaitEvent
);
imports!(CUBLAS:
    cublasCreate_v2 cublasDestroy_v2 cublasDgemmStridedBatched cublasGemmStridedBatchedEx cublasSetStream_v2
);
imports!(CURAND:
    curandCreateGenerator curandDestroyGenerator curandSetPseudoRandomGeneratorSeed curandSetStream
);

/// Loads the libraries, once. candle's CUDA functions may be called only after this has succeeded.
pub fn load() -> Result<(), String> {
    static LIBRARIES: OnceLock<Result<[Library; 3], String>> = OnceLock::new();
    let libraries = LIBRARIES.get_or_init(|| {
        Ok([
            open("libcuda.so.1", DRIVER)?,
            open(&format!("libcublas.so.{}", CUDA_VERSION / 1000), CUBLAS)?,
            open("libcurand.so.10", CURAND)?,
        ])
    });
    libraries.as_ref().map(drop).map_err(String::clone)
}

fn open(file: &str, imports: &[Import]) -> Result<Library, String> {
    let describe = |error: libloading::Error| {
        let cause =
            std::error::Error::source(&error).map_or(error.to_string(), ToString::to_string);
        format!("Could not load {file}: {cause}.")
    };
    // SAFETY: these are the libraries that candle would be linked to, whose initialisers are safe to run.
    let library = unsafe { Library::new(file) }.map_err(describe)?;
    for Import { name, address } in imports {
        // SAFETY: the symbol is only read as an address. Its callers declare its type.
        let function = unsafe { library.get::<*mut c_void>(*name) }.map_err(describe)?;
        address.store(*function, Ordering::Release);
    }
    Ok(library)
}
