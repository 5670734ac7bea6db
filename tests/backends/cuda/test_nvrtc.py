"""Every CUDA kernel, compiled as a user's machine would, for the cards that we name."""

import itertools
import re
from contextlib import suppress

import pytest

from gpusvm.backends.cuda.shapes import STATIC_BYTES, shapes_of
from gpusvm.backends.cuda.sources import declarations, formula_macros, options_for, source_of, variant
from gpusvm.data.kernel_function import COMPUTED_KERNELS, KERNELS, Term
from gpusvm.runtime.arrays import FLOAT32, FLOAT64
from tests.support import unavailable

FILES = sorted({file for file, _ in declarations().values()})
# One multiprocessor's threads, blocks and shared memory, from the CUDA C++ Programming Guide. All have 64K registers.
LIMITS = {
    60: (2048, 32, 64 << 10),
    70: (2048, 32, 96 << 10),
    75: (1024, 16, 64 << 10),
    80: (2048, 32, 164 << 10),
    86: (1536, 16, 100 << 10),
    90: (2048, 32, 228 << 10),
    100: (2048, 32, 228 << 10),
    120: (1536, 24, 100 << 10),
}
TUNED = 60, 70, 75, 80, 90


def compiled_log(source, options, architecture):
    try:
        from cuda.bindings import nvrtc

        _, program = nvrtc.nvrtcCreateProgram(source.encode(), b"kernel.cu", 0, [], [])
    except (ImportError, RuntimeError) as error:
        unavailable(f"NVRTC is missing: {error}")
    if architecture not in nvrtc.nvrtcGetSupportedArchs()[1]:
        unavailable(f"this NVRTC does not compile for sm_{architecture}")
    target = f"--gpu-architecture=sm_{architecture}"
    flags = [flag.encode() for flag in (*options, target, "--std=c++17", "-ftz=true", "--ptxas-options=-v")]
    (status,) = nvrtc.nvrtcCompileProgram(program, len(flags), flags)
    log = b" " * nvrtc.nvrtcGetProgramLogSize(program)[1]
    nvrtc.nvrtcGetProgramLog(program, log)
    assert status == nvrtc.nvrtcResult.NVRTC_SUCCESS, log.decode()
    return log.decode()


def block_size(source, kernel, options):
    constants = {name: int(value) for name, value in re.findall(r"-D(\w+)=(\d+)", " ".join(options))}
    for name, value in re.findall(r"constexpr int (\w+) = ([\w *]+|\d+ / sizeof.real.);", source):
        with suppress(NameError):  # it belongs to the other tile
            constants[name] = eval(
                value.replace("/ sizeof(real)", f"// {4 if '-DREAL=float' in options else 8}"), {}, constants
            )
    return constants[re.search(rf"__launch_bounds__\((\w+)[^)]*\)\s+{kernel}\(", source)[1]]


def occupancy(architecture, threads, registers, shared):
    most_threads, most_blocks, most_shared = LIMITS[architecture]
    warps_by_registers = 4 * (16384 // (-(-registers // 8) * 8 * 32))
    reserved = 1024 if architecture >= 80 else 1
    blocks = min(
        most_blocks, most_threads // threads, warps_by_registers * 32 // threads, most_shared // (shared + reserved)
    )
    return blocks * threads / most_threads


def builds():
    """The RBF kernel function is built for every card, and the others for one."""
    for file, dtype, architecture in itertools.product(FILES, (FLOAT32, FLOAT64), LIMITS):
        formulas = [("rbf", 0)]
        if architecture == 80 and "PROFILE" in source_of(file):
            formulas = [("rbf", 1), ("laplacian", 1), ("chi2", 1), *((name, 0) for name in COMPUTED_KERNELS)]
        for name, differences in formulas:
            kind = KERNELS[name]
            tiles = {"": {}}
            if file == "dense.cu":
                shapes = shapes_of(kind, differences, dtype, None)
                if architecture >= 80 and dtype == FLOAT32 and kind.term == Term.PRODUCT and not differences:
                    shapes += shapes_of(kind, differences, dtype, LIMITS[architecture][2] - 1024)
                tiles = {f"-{'tensor-' * bool(shape.stages)}{shape.targets}": shape.macros for shape in shapes}
            for label, macros in tiles.items():
                options = options_for(variant(file, **formula_macros(kind, differences), **macros), dtype)
                yield pytest.param(
                    file, options, architecture, id=f"{file}-{dtype}-{architecture}-{name}-{differences}{label}"
                )


@pytest.mark.parametrize(("file", "options", "architecture"), list(builds()))
def test_compiles_without_spills_and_fills_the_card(file, options, architecture):
    """The tile for tensor cores trades occupancy for registers, and hides its waits by copying ahead."""
    log = compiled_log(source_of(file), options, architecture)
    reports = dict(re.findall(r"Compiling entry function '(\w+)'(.*?)(?=Compiling entry|\Z)", log, re.S))
    assert set(reports) == {name for name, (home, _) in declarations().items() if home == file}
    is_tensor = "-DTENSOR=1" in options
    for kernel, report in reports.items() if architecture in TUNED or is_tensor else ():
        assert "0 bytes stack frame, 0 bytes spill stores, 0 bytes spill loads" in report, kernel
        registers = int(re.search(r"Used (\d+) registers", report)[1])
        shared = int(found[1]) if (found := re.search(r"(\d+) bytes smem", report)) else 0
        threads = block_size(source_of(file), kernel, options)
        assert shared <= STATIC_BYTES if is_tensor else occupancy(architecture, threads, registers, shared) >= 0.25
