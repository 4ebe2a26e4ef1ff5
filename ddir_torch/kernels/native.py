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
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from torch._C._functorch import is_functorch_wrapped_tensor
from torch.autograd import forward_ad

Kernel = Callable[..., None]
Constants = tuple[tuple[str, int], ...]

_SOURCES = Path(__file__).parent
_C_TYPES = {torch.float32: "float", torch.float64: "double"}
_PLAIN = (Tensor, torch.nn.Parameter)
_FLAGS = [
    *("-std=c++17", "-O2", "-shared", "-fPIC"),
    *("-ffp-contract=fast", "-fno-math-errno", "-fno-strict-aliasing"),
]
_NATIVE = "-march=native" if platform.machine() in ("x86_64", "AMD64") else "-mcpu=native"
_plain_only = ContextVar("plain_only", default=False)
_warned = False


class BuildError(OSError):
    """There is no compiler, or it failed."""


@contextmanager
def plain_torch() -> Iterator[None]:
    """Run the plain torch form of every kernel, as a GPU does."""
    token = _plain_only.set(True)
    try:
        yield
    finally:
        _plain_only.reset(token)


def needs_gradient(*tensors: Tensor) -> bool:
    return torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors)


def keep_freed_memory() -> None:
    """Spare each step the page faults of fresh memory, which can double its time.

    glibc gives freed blocks back to the system unless it has seen a larger one freed.
    """
    torch.empty(2**25 - 2**14, dtype=torch.uint8)


def call(source: str, function: str, *arguments: Tensor | int | None, **constants: int) -> None:
    """Run `function` of `source`.cpp, built for the first argument's dtype and these `constants`.

    It gets the address of each tensor, which must be contiguous, a null pointer for None, 64-bit
    integers, and last the number of threads.
    """
    dtype = arguments[0].dtype  # type: ignore[union-attr]
    run(load(source, dtype, tuple(constants.items())), function, arguments)


def run(library: ctypes.CDLL, function: str, arguments: Sequence[Any]) -> None:
    kernel = getattr(library, function)
    if kernel.argtypes is None:
        types = [ctypes.c_double if isinstance(x, float) else ctypes.c_int64 for x in arguments]
        kernel.argtypes, kernel.restype = [*types, ctypes.c_int], None
    values = [x.data_ptr() if isinstance(x, Tensor) else x or 0 for x in arguments]
    kernel(*values, torch.get_num_threads())


@functools.cache
def load(source: str, dtype: torch.dtype, constants: Constants = ()) -> ctypes.CDLL:
    return build(source, (_SOURCES / f"{source}.cpp").read_text(), dtype, constants)


def build(name: str, code: str, dtype: torch.dtype, constants: Constants = ()) -> ctypes.CDLL:
    """The library of `code`, from the cache if it is there and whole."""
    defines = [f"-DREAL={_C_TYPES[dtype]}", *(f"-D{n.upper()}={v}" for n, v in constants)]
    flags = [*_FLAGS, _NATIVE, *defines]
    headers = [file.read_text() for file in sorted(_SOURCES.glob("*.h"))]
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
    except OSError as error:
        raise BuildError(str(error)) from error


def compiler() -> list[str]:
    names = [os.environ["CXX"]] if os.environ.get("CXX") else ["g++", "c++", "clang++"]
    found = next((c for c in map(shlex.split, names) if shutil.which(c[0])), None)
    if found is None:
        raise BuildError(f"no C++ compiler found (looked for {', '.join(names)})")
    return found


def _compile(source: Path, flags: list[str]) -> Path:
    program, built = compiler(), source.with_suffix(".so")
    for threading in ("-fopenmp", "-fopenmp-simd"):  # Apple's compiler has only the second
        command = [*program, *flags, threading, f"-I{_SOURCES}", str(source), "-o", str(built)]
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


def find(source: str, function: str, *tensors: Tensor, **constants: int) -> Kernel | None:
    """The C++ `function` of `source`.cpp, or None where plain torch must handle `tensors`."""
    if torch.compiler.is_compiling() or _plain_only.get() or _is_transformed():
        return None
    dtype = tensors[0].dtype
    for tensor in tensors:
        # torch.func's wrappers have no memory of their own, and can outlive their transform.
        if type(tensor) not in _PLAIN or is_functorch_wrapped_tensor(tensor):
            return None
        if not (tensor.is_cpu and tensor.dtype is dtype and tensor.numel()):
            return None
    if dtype not in _C_TYPES:
        return None
    library = _library(source, dtype, tuple(constants.items()))
    return None if library is None else functools.partial(_call, getattr(library, function))


def find_without_gradient(
    source: str, function: str, *tensors: Tensor, **constants: int
) -> Kernel | None:
    """As `find`, for a kernel that leaves differentiation to its plain form."""
    return None if needs_gradient(*tensors) else find(source, function, *tensors, **constants)


def _is_transformed() -> bool:
    """Whether torch must see each operation: under vmap, forward-mode autograd or tracing."""
    return (
        torch._C._are_functorch_transforms_active()
        or forward_ad._current_level >= 0
        or torch._C._get_tracing_state() is not None
    )


def _call(function: Any, *arguments: Tensor | int) -> None:
    """Outputs must be contiguous; inputs are made so. An integer of 0 is also a null pointer."""
    if function.argtypes is None:  # pointers and integers are all passed as 64 bits
        function.argtypes, function.restype = [ctypes.c_int64] * (len(arguments) + 1), None
    held, values = [], []
    for argument in arguments:
        if not isinstance(argument, int):
            if not argument.is_contiguous() or argument.is_neg():
                argument = argument.resolve_neg().contiguous()
                held.append(argument)
            argument = argument.data_ptr()
        values.append(argument)
    function(*values, torch.get_num_threads())


@functools.cache
def _library(source: str, dtype: torch.dtype, constants: Constants) -> ctypes.CDLL | None:
    try:
        return load(source, dtype, constants)
    except BuildError as error:
        _warn_once(str(error))
        return None


def _warn_once(cause: str) -> None:
    global _warned
    if not _warned:
        _warned = True
        warnings.warn(
            f"ddir-torch runs slower on this CPU: {cause}. Install g++ or clang++, or set CXX.",
            RuntimeWarning,
            stacklevel=2,
        )
