"""The kernels compile for real GPUs, and `kernel_checks` passes on the host and on a device if there is one."""

import os
import subprocess
import sys

import pytest

from gpu.devices import NoDeviceError, choose, device_of, open_cuda
from gpu.runtime import Cuda, kernel_source
from tests.support import ROOT, tool


@pytest.mark.parametrize("architecture", ["sm_75", "sm_80", "sm_90"])
def test_nvrtc_compiles_every_kernel_without_a_warning(architecture):
    pytest.importorskip("cupy")
    from cupy_backends.cuda.libs import nvrtc

    program = nvrtc.createProgram(kernel_source(Cuda.block), "ringwatch.cu", (), ())
    try:
        nvrtc.compileProgram(program, [f"--gpu-architecture={architecture}", "--std=c++17"])
    finally:
        assert not nvrtc.getProgramLog(program).strip()
    binary = nvrtc.getCUBIN(program)
    assert all(name in binary for name in (b"expand_narrowly", b"reach_back", b"girth_by_search", b"girth_by_power"))


def test_a_driver_that_cannot_be_used_is_named_also_where_cupy_cannot_write_its_cache(tmp_path):
    pytest.importorskip("cupy")
    (tmp_path / "file").touch()
    code = """from gpu import devices
devices.ctypes = type("Driver", (), {"CDLL": str})
print(devices.device_of(devices.choose("auto", "auto", 1, on_fault=print)))"""
    environment = os.environ | {"CUPY_CACHE_DIR": str(tmp_path / "file/cache"), "CUDA_VISIBLE_DEVICES": ""}
    said = subprocess.run(
        [sys.executable, "-c", code], env=environment, capture_output=True, text=True, check=True
    ).stdout
    assert "no usable device (cudaError" in said and said.endswith("so the CPU is used\ncpu\n")
    assert device_of(choose("auto", "johnson", 1, on_fault=pytest.fail)) == "cpu"


def run_checks(**environment):
    command = (
        sys.executable,
        "-m",
        "pytest",
        "-q",
        "-p",
        "no:cacheprovider",
        "--capture=sys",
        "tests/gpu/kernel_checks.py",
    )
    result = subprocess.run(command, cwd=ROOT, env=os.environ | environment, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout[-6000:] + result.stderr[-6000:]


def test_the_kernels_on_the_host_under_address_sanitizer():
    """The sanitizer must be loaded first to guard NumPy's arrays, hence a process of its own."""
    libraries = [
        subprocess.check_output([tool("g++"), f"-print-file-name={name}"], text=True).strip()
        for name in ("libasan.so", "libstdc++.so")
    ]
    run_checks(LD_PRELOAD=" ".join(libraries), ASAN_OPTIONS="detect_leaks=0", KERNELS_RUN_ON="host")


def test_the_kernels_on_a_device():
    try:
        open_cuda()
    except NoDeviceError as error:
        pytest.skip(str(error))
    run_checks(KERNELS_RUN_ON="device")
