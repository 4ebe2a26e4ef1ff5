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
from collections.abc import Callable, Iterator
from contextlib import contextmanager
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
    library = _library(source, _C_TYPES[dtype], tuple(constants.items()))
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
def _library(source: str, real: str, constants: Constants) -> ctypes.CDLL | None:
    path = _SOURCES / f"{source}.cpp"
    flags = [*_FLAGS, _NATIVE, f"-DREAL={real}", *(f"-D{n.upper()}={v}" for n, v in constants)]
    texts = [file.read_text() for file in (path, *sorted(_SOURCES.glob("*.h")))]
    recipe = " ".join([*texts, *flags, _processor()])
    target = _cache() / f"{source}-{hashlib.sha256(recipe.encode()).hexdigest()[:16]}.so"
    try:
        try:
            return ctypes.CDLL(str(target))
        except OSError:
            _compile(path, flags, target)
            return ctypes.CDLL(str(target))
    except OSError as error:
        _warn_once(str(error))
        return None


def _compile(source: Path, flags: list[str], target: Path) -> None:
    names = [os.environ["CXX"]] if os.environ.get("CXX") else ["g++", "c++", "clang++"]
    compiler = next((c for c in map(shlex.split, names) if shutil.which(c[0])), None)
    if compiler is None:
        raise OSError(f"no C++ compiler found (looked for {', '.join(names)})")
    # Built aside and renamed, so that parallel processes never load half a file.
    with tempfile.TemporaryDirectory(dir=target.parent) as folder:
        built = Path(folder) / target.name
        for threading in ("-fopenmp", "-fopenmp-simd"):  # Apple's compiler has only the second
            command = [*compiler, *flags, threading, str(source), "-o", str(built)]
            run = subprocess.run(command, capture_output=True, text=True, check=False)
            if run.returncode == 0:
                built.replace(target)
                return
    reason = next((line for line in run.stderr.splitlines() if "error" in line), "no message")
    raise OSError(f"the C++ compiler {compiler[0]} failed on {source.name} ({reason})")


@functools.cache
def _cache() -> Path:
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


def _warn_once(cause: str) -> None:
    global _warned
    if not _warned:
        _warned = True
        warnings.warn(
            f"ddir-torch runs slower on this CPU: {cause}. Install g++ or clang++, or set CXX.",
            RuntimeWarning,
            stacklevel=2,
        )
