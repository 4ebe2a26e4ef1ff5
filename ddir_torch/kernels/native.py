"""Compile the C++ kernels on first use, cache them, and call them.

The sources include no torch header, so each compiles in about a second and fits any torch version.
"""

import atexit
import ctypes
import functools
import hashlib
import os
import platform
import shlex
import shutil
import subprocess
import tempfile
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

Constants = tuple[tuple[str, int], ...]

_KERNELS = Path(__file__).parent
_SOURCES = {path.name: path for kind in ("h", "cpp") for path in _KERNELS.rglob(f"*.{kind}")}
_C_TYPES = {torch.float32: "float", torch.float64: "double"}
_NUMBERS = {int, float, bool, type(None)}
_FLAGS = [
    *("-std=c++17", "-O2", "-shared", "-fPIC"),
    *("-ffp-contract=fast", "-fno-math-errno", "-fno-strict-aliasing"),
]
_NATIVE = "-march=native" if platform.machine() in ("x86_64", "AMD64") else "-mcpu=native"


class BuildError(OSError):
    """There is no compiler, or it failed."""


class MissingCompilerError(BuildError):
    pass


def call(source: str, function: str, *arguments: Tensor | float | None, **constants: int) -> None:
    """Run `function` of `source`.cpp, built for the first argument's dtype and these `constants`.

    It gets the address of each tensor, which must be contiguous, a null pointer for None, 64-bit
    integers and doubles, and last the number of threads.
    """
    dtype = arguments[0].dtype  # type: ignore[union-attr]
    run(load(source, dtype, tuple(constants.items())), function, arguments)


def run(library: ctypes.CDLL, function: str, arguments: Sequence[Any]) -> None:
    kernel = getattr(library, function)
    if kernel.argtypes is None:
        types = [ctypes.c_double if isinstance(x, float) else ctypes.c_int64 for x in arguments]
        kernel.argtypes, kernel.restype = [*types, ctypes.c_int], None
    values = [(x or 0) if type(x) in _NUMBERS else x.data_ptr() for x in arguments]
    kernel(*values, torch.get_num_threads())


@functools.cache
def load(source: str, dtype: torch.dtype, constants: Constants = ()) -> ctypes.CDLL:
    return build(source, _SOURCES[f"{source}.cpp"].read_text(), dtype, constants)


def build(name: str, code: str, dtype: torch.dtype, constants: Constants = ()) -> ctypes.CDLL:
    """The library of `code`, from the cache if it is there and whole."""
    defines = [f"-DREAL={_C_TYPES[dtype]}", *(f"-D{n.upper()}={v}" for n, v in constants)]
    flags = [*_FLAGS, _NATIVE, *defines]
    included = [file for file in sorted(_SOURCES) if file.endswith(".h") or f'"{file}"' in code]
    headers = [_SOURCES[file].read_text() for file in included]
    stem = f"{name}-{_digest(' '.join([code, *headers, *flags, _processor()]).encode())}"
    # Loading a truncated library kills the process, so each is named after its own bytes.
    for path in cache_folder().glob(f"{stem}-*.so"):
        with suppress(OSError):
            if path.stem == f"{stem}-{_digest(path.read_bytes())}":
                return ctypes.CDLL(str(path))
            path.unlink()
    try:
        # Built aside and renamed, so that parallel processes never see half a file.
        with tempfile.TemporaryDirectory(dir=cache_folder()) as folder:
            source = Path(folder) / f"{name}.cpp"
            source.write_text(code)
            built = _compile(source, flags)
            path = built.replace(cache_folder() / f"{stem}-{_digest(built.read_bytes())}.so")
        return ctypes.CDLL(str(path))
    except BuildError:
        raise
    except OSError as error:
        raise BuildError(str(error)) from error


def compiler() -> list[str]:
    names = [os.environ["CXX"]] if os.environ.get("CXX") else ["g++", "c++", "clang++"]
    found = next((c for c in map(shlex.split, names) if shutil.which(c[0])), None)
    if found is None:
        raise MissingCompilerError(f"no C++ compiler found (looked for {', '.join(names)})")
    return found


def _compile(source: Path, flags: list[str]) -> Path:
    program, built = compiler(), source.with_suffix(".so")
    folders = sorted({f"-I{path.parent}" for path in _SOURCES.values()})
    for threading in ("-fopenmp", "-fopenmp-simd"):  # Apple's compiler has only the second
        command = [*program, *flags, threading, *folders, str(source), "-o", str(built)]
        done = subprocess.run(command, capture_output=True, text=True, check=False)
        if done.returncode == 0:
            return built
    reason = next((line for line in done.stderr.splitlines() if "error" in line), "no message")
    raise BuildError(f"the C++ compiler {program[0]} failed on {source.name} ({reason})")


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]


@functools.cache
def cache_folder() -> Path:
    try:
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "ddir_torch"
        folder.mkdir(parents=True, exist_ok=True)
        if os.access(folder, os.W_OK):
            return folder
    except (OSError, RuntimeError):
        pass  # No writable home, as in some containers: compile once for each process.
    folder = Path(tempfile.mkdtemp(prefix="ddir_torch-"))
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return folder


@functools.cache
def _processor() -> str:
    """Part of the cache key, since unlike machines may share a home folder."""
    try:
        with open("/proc/cpuinfo") as info:
            return next((line for line in info if line.startswith(("flags", "Features"))), "")
    except OSError:
        return platform.machine() + platform.node()
