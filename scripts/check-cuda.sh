#!/usr/bin/env bash
# Compiles candle's CUDA kernels and type-checks the "cuda" feature. Needs no GPU, and runs nothing on one.
source "$(dirname "$0")/common.sh"

toolkit=$tools_dir/cuda

# Downloads under a temporary name, so that an interrupted download leaves no toolkit directory.
fetch_toolkit() {
    "$checkout/scripts/dependencies.sh" python
    echo "Downloading the CUDA toolkit into $toolkit"
    rm -rf "$toolkit.partial"
    PIP_ROOT_USER_ACTION=ignore python3 -m pip install --quiet --disable-pip-version-check --only-binary=:all: \
        --target "$toolkit.partial" 'cuda-toolkit[nvcc,cudart,cccl]==13.0.*'
    mv "$toolkit.partial" "$toolkit"
}

if ! has nvcc; then
    [[ -d $toolkit ]] || fetch_toolkit
    export CUDA_HOME=$toolkit/nvidia/cu13
    export PATH=$CUDA_HOME/bin:$PATH
fi
# Without this variable, the build asks a GPU for its compute capability.
export CUDA_COMPUTE_CAP=${CUDA_COMPUTE_CAP:-80}

FEATURES=cuda exec "$checkout/scripts/cargo.sh" check
