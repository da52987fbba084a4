//! For the `cuda` feature, keeps the linker from making CUDA's shared libraries dependencies of monom. The reason is in
//! `src/device/cuda_libraries.rs`.

use std::path::PathBuf;
use std::{env, fs, io};

/// The libraries that candle names to the linker, apart from the runtime.
const LOADED_ON_DEMAND: [&str; 5] = ["cuda", "cublas", "cublasLt", "curand", "nvrtc"];

fn main() -> io::Result<()> {
    println!("cargo::rerun-if-changed=build.rs");
    if env::var_os("CARGO_FEATURE_CUDA").is_none() {
        return Ok(());
    }
    // cargo has the linker search this directory before the toolkit's, so these linker scripts are found first.
    let directory = PathBuf::from(env::var_os("OUT_DIR").expect("cargo sets OUT_DIR"));
    for name in LOADED_ON_DEMAND {
        fs::write(directory.join(format!("lib{name}.so")), "/* Empty. */\n")?;
    }
    // candle's kernels register with the runtime as the program starts. The static one does without a driver.
    fs::write(directory.join("libcudart.so"), "INPUT(-lcudart_static)\n")?;
    println!("cargo::rustc-link-search=native={}", directory.display());
    Ok(())
}
