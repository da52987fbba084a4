#!/usr/bin/env bash
# Compiles candle's CUDA kernels and type-checks the "cuda" feature. Needs no GPU, and runs nothing on one.
source "$(dirname "$0")/common.sh"

if ! has nvcc; then
    fetch_wheels cuda 'cuda-toolkit[nvcc,cudart,cccl]==13.0.*'
    export CUDA_HOME=$tools_dir/cuda/nvidia/cu13
    export PATH=$CUDA_HOME/bin:$PATH
fi
# Otherwise the build asks the GPU.
export CUDA_COMPUTE_CAP=${CUDA_COMPUTE_CAP:-80}

FEATURES=cuda exec "$checkout/scripts/cargo.sh" check
