"""Builds CUDA source with the host's C++ compiler, behind cuda_on_cpu.h."""

import ctypes
import functools
import getpass
import hashlib
import os
import re
import shutil
import subprocess
import tempfile
from pathlib import Path

HEADERS = [Path(__file__).with_name(name) for name in ("cuda_on_cpu.h", "ptx_on_cpu.h")]
# Fortified longjmp refuses to change stacks.
FLAGS = ["-std=c++17", "-O2", "-fPIC", "-U_FORTIFY_SOURCE", "-D_XOPEN_SOURCE=700", "-fno-strict-aliasing", "-w"]


class CompileError(RuntimeError):
    pass


def host_compiler():
    return shutil.which(os.environ.get("CXX", "c++"))


def _place_of(text, options, suffix):
    folder = Path(tempfile.gettempdir()) / f"gpusvm-emulator-{getpass.getuser()}"
    folder.mkdir(mode=0o700, exist_ok=True)
    return folder / f"{hashlib.sha256(repr((text, options, FLAGS)).encode()).hexdigest()[:24]}{suffix}"


def _compile(source, options, target, text=None):
    if not target.exists():
        partial = target.with_suffix(f".{os.getpid()}")
        command = [host_compiler(), *FLAGS, *options, source, "-o", partial]
        built = subprocess.run(command, input=text, text=True, capture_output=True)
        if built.returncode:
            raise CompileError(built.stderr)
        partial.replace(target)


@functools.cache
def _load_the_tensor_core(header):
    library = build_plain(Path(__file__).with_name("tensor_core.cpp").read_text(), ("-include", header))
    ctypes.CDLL(library._name, ctypes.RTLD_GLOBAL)


def build(source, options):
    """The header is precompiled, since parsing it takes longer than compiling a CUDA file."""
    text = "".join(header.read_text() for header in HEADERS)
    header = _place_of(text, (), ".h")
    if not header.exists():
        header.with_suffix(f".{os.getpid()}").write_text(text)
        header.with_suffix(f".{os.getpid()}").replace(header)
    _compile(header, ("-x", "c++-header"), header.with_suffix(".h.gch"))
    _load_the_tensor_core(str(header))
    exports = "".join(f"EXPORT_KERNEL({name})\n" for name in re.findall(r"__launch_bounds__\([^)]*\)\s+(\w+)", source))
    return build_plain(f"{source}\n{exports}", ("-include", str(header), *options))


def build_plain(text, options=()):
    library = _place_of(text, options, ".so")
    _compile("-", (*options, "-shared", "-x", "c++"), library, text)
    return ctypes.CDLL(str(library))


class BuiltKernel:
    def __init__(self, source, name, options):
        library = build(source, tuple(options))
        signature = library[f"signature_{name}"]
        self._launch = library[f"launch_{name}"]
        signature.restype = self._launch.restype = ctypes.c_char_p
        self.signature = signature().decode().split()

    def run(self, values, grid, threads, shared_bytes, order, first_block):
        """`values` are NumPy arrays of one element: a scalar, or an address. Returns an error's text, if any."""
        addresses = (ctypes.c_void_p * len(values))(*(value.ctypes.data for value in values))
        grid = (ctypes.c_uint * 5)(*grid, first_block, shared_bytes)
        error = self._launch(addresses, grid, ctypes.c_uint(threads), ctypes.c_int(order))
        return error and error.decode()
