#!/bin/sh
# Check the CPU kernels on an emulated 64-bit ARM processor, from an x86-64 Debian machine.
#
#     scripts/emulate_arm.sh [FOLDER]
#
# It needs apt-get with fresh package lists, micromamba and Python 3.11, and installs nothing outside
# FOLDER (build/arm by default, 1.5 GB). Emulation shows whether results are right, not how fast.
set -eu

project=$(cd "$(dirname "$0")/.." && pwd)
folder=${1:-$project/build/arm}
mkdir -p "$folder"
cd "$folder"

if [ ! -e ready ]; then
    apt-get download qemu-user-static
    dpkg -x qemu-user-static*.deb qemu
    CONDA_OVERRIDE_GLIBC=2.28 micromamba create --yes --quiet --prefix "$PWD/env" \
        --platform linux-aarch64 --channel conda-forge --override-channels \
        python=3.11 sysroot_linux-aarch64=2.28 libstdcxx libgomp
    # This torch is a small CPU build on ARM. Its dependencies are listed because pip would
    # otherwise choose them for the host, with CUDA.
    python3 -m pip install --quiet --no-compile --no-deps --upgrade --target site \
        --python-version 3.11 --only-binary=:all: \
        --platform manylinux_2_28_aarch64 --platform manylinux_2_27_aarch64 \
        --platform manylinux_2_26_aarch64 --platform manylinux2014_aarch64 \
        torch==2.9.1 numba==0.68.1 llvmlite==0.50.0 numpy==2.4.6 mpmath==1.3.0 \
        einops safetensors tqdm typing_extensions sympy networkx jinja2 markupsafe fsspec filelock
    # Bytecode is the same on both processors, and the host makes it many times faster.
    python3 -m compileall -q -x '/tests/|/cuda/' site/numba site/llvmlite site/numpy
    touch ready
fi

NUMBA_CACHE_DIR=$PWD/cache OMP_WAIT_POLICY=passive exec qemu/usr/bin/qemu-aarch64-static \
    -cpu neoverse-n1 -L env/aarch64-conda-linux-gnu/sysroot \
    -E "PYTHONPATH=$PWD/site:$project:$project/kernels" \
    env/bin/python3.11 "$project/scripts/check_kernels.py"
