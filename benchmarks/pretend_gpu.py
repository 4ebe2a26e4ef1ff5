"""A stand-in for CUDA on a machine without it, which counts what a GPU would have to do.

The numbers stay in host memory, so whole reconstructions run and can be checked. Tensors that were
sent to "cuda" say that they are there, and mixing them with others is an error, as on a GPU.
Convolutions and matrix products round to TF32 where torch's switches allow it. A copy on a stream
of its own holds NaN until that stream is waited for.

For each of our jobs, the Triton kernel's caller runs on tensors without storage, and what it
launches is counted. The numbers come from the CPU's kernel.

What would fail or vary on some GPU is listed among the `hazards`, with the function that did it.
"""

import math
import sys
import threading
import weakref
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._device import _device_constructors
from torch.utils._python_dispatch import TorchDispatchMode  # its documented home

import ddir_torch
from ddir_torch.batch import transfer
from ddir_torch.denoisers.default import default_prior
from ddir_torch.denoisers.specimen import specimen_prior, specimen_refiner
from ddir_torch.kernels import dispatch, launch

CUDA = torch.device("cuda", 0)

_READS = {"item", "tolist", "equal", "allclose", "nonzero", "unique", "masked_select"}
_READS |= {"__bool__", "__int__", "__float__", "__index__", "__format__"}
# These read a size or an error code.
_READS |= {"argwhere", "bincount", "unique_consecutive"}
_READS |= {f"linalg_{name}" for name in ("solve", "inv", "cholesky", "eigh", "eigvalsh", "svd")}
_READS |= {"linalg_lstsq", "linalg_pinv"}
_ALLOCATIONS = {"empty", "empty_like", "new_empty", "empty_strided"}
_ROUNDING = {"convolution": torch.backends.cudnn.conv}  # type: ignore[attr-defined]
_ROUNDING |= dict.fromkeys(("mm", "bmm", "addmm"), torch.backends.cuda.matmul)
_FREE = _ALLOCATIONS | {"_unsafe_view", "_local_scalar_dense"}
# From the manual of `torch.use_deterministic_algorithms`, for every version that we support.
_NOT_DETERMINISTIC = {"median.dim", "nanmedian.dim", "kthvalue", "histc", "put", "put_"}
_NOT_DETERMINISTIC |= {
    f"{name}_backward"
    for name in ("avg_pool3d", "_adaptive_avg_pool2d", "grid_sampler_2d", "grid_sampler_3d")
}
_ATOMIC = {"index_add", "scatter_add", "scatter_reduce", "index_reduce"}
_PACKAGE = Path(ddir_torch.__file__).parent


@dataclass
class Counts:
    launches: float = 0  # ours, and torch operations that compute; an FFT may be several kernels
    bytes: float = 0  # that those read and write
    synchronisations: float = 0  # reads by the host
    uploads: float = 0  # copies from the host, each of which also waits for the device
    background_copies: float = 0  # either way, on a stream of their own, which stall nothing
    memory: float = 0  # the most bytes held at once, without what an operation holds inside
    hazards: set[str] = field(default_factory=set)
    launches_by_function: Counter[str] = field(default_factory=Counter)
    waits_by_function: Counter[str] = field(default_factory=Counter)

    @property
    def waits(self) -> float:
        return self.synchronisations + self.uploads

    def beyond(self, other: "Counts", steps: int) -> "Counts":
        """What this has more than `other`, for each of `steps`."""
        numbers = (n for n, value in vars(self).items() if isinstance(value, int | float))
        each = Counts(**{n: (vars(self)[n] - vars(other)[n]) / steps for n in numbers})
        for name in ("launches_by_function", "waits_by_function"):
            more = vars(self)[name] - vars(other)[name]
            vars(each)[name].update({function: n / steps for function, n in more.items()})
        return each


@contextmanager
def pretend_gpu(*, is_default: bool = False, memory: float = math.inf) -> Iterator[Counts]:
    """`is_default` stands for `torch.set_default_device("cuda")`. `memory` is in bytes."""
    counts, run = Counts(), threading.Thread.run

    def run_pretending(thread: threading.Thread) -> None:
        with _Placement(counts, False):
            run(thread)

    with ExitStack() as stack:
        for kept in (default_prior, specimen_prior, specimen_refiner, transfer._stream):
            kept.cache_clear()  # real and pretended ones must not meet
            stack.callback(kept.cache_clear)
        stack.enter_context(mock.patch.object(dispatch.Job, "has_kernel_for", return_value=True))
        stack.enter_context(mock.patch.object(threading.Thread, "run", run_pretending))
        stack.callback(_memory.reset, _memory.set(_Memory(counts, memory)))
        stack.enter_context(mock.patch.multiple(torch.cuda, **_RUNTIME))
        with _Traffic(counts), _Placement(counts, is_default):
            yield counts


def counts_per_step(run: Callable[[int], object], steps: int) -> Counts:
    """What each further step adds to `run(iterations)`, averaged over `steps`."""
    with pretend_gpu() as short:
        run(steps)
    with pretend_gpu() as long:
        run(2 * steps)
    return long.beyond(short, steps)


def tensors_in(*parts: Any) -> list[Tensor]:
    """Also within lists, tuples and dictionaries."""
    found = []
    for part in parts:
        if isinstance(part, Tensor):
            found.append(part)
        elif isinstance(part, list | tuple | dict):
            found += tensors_in(*(part.values() if isinstance(part, dict) else part))
    return found


def map_tensors(function: Callable[[Tensor], Tensor], arguments: Any) -> list[Any]:
    return [function(x) if isinstance(x, Tensor) else x for x in arguments]


class _Stream:
    def __init__(self, device: torch.device) -> None:
        self.copies: list[tuple[Tensor, Tensor]] = []

    def synchronize(self) -> None:
        while self.copies:
            target, source = self.copies.pop()
            target.copy_(source)

    @contextmanager
    def current(self) -> Iterator[None]:
        token = _side_stream.set(self)
        yield
        _side_stream.reset(token)


@dataclass
class _Memory:
    counts: Counts
    limit: float
    held: int = 0

    def hold(self, storage: torch.UntypedStorage) -> None:
        if self.held + storage.nbytes() > self.limit:
            raise torch.OutOfMemoryError(f"the pretended GPU is out of memory in {_caller()}")
        self.held += storage.nbytes()
        self.counts.memory = max(self.counts.memory, self.held)
        weakref.finalize(storage, self._free, storage.nbytes())

    def _free(self, size: int) -> None:
        self.held -= size


_memory: ContextVar[_Memory | None] = ContextVar("memory", default=None)
_side_stream: ContextVar[_Stream | None] = ContextVar("side_stream", default=None)
_is_gpu_working: ContextVar[bool] = ContextVar("is_gpu_working", default=False)
_RUNTIME: dict[str, Any] = {
    "device_count": lambda: 1,
    "device": nullcontext,
    "set_device": lambda device: None,
    "mem_get_info": lambda device: (2**33, 2**33),
    "Stream": _Stream,
    "stream": _Stream.current,
    "default_stream": lambda device: torch.Stream("cpu"),
}


def _caller() -> str:
    """The package's innermost running function, but for its kernels."""
    frame: Any = sys._getframe()
    while frame:
        file = frame.f_code.co_filename.removeprefix(str(_PACKAGE))
        if file != frame.f_code.co_filename and not file[1:].startswith("kernels"):
            return f"{file[1:]}:{frame.f_code.co_qualname}"
        frame = frame.f_back
    return "the caller"


def _on_gpu(function: Any, *args: Any, **kwargs: Any) -> Any:
    token = _is_gpu_working.set(True)
    try:
        return function(*args, **kwargs)
    finally:
        _is_gpu_working.reset(token)


def _is_on_gpu(tensor: Tensor) -> bool:
    return hasattr(tensor.untyped_storage(), "on_gpu")


def _put_on_gpu(out: Any) -> Any:
    for tensor in tensors_in(out):
        if not _is_on_gpu(tensor) and (memory := _memory.get()):
            memory.hold(tensor.untyped_storage())
        tensor.untyped_storage().on_gpu = True  # type: ignore[attr-defined]
    return out


class _Placement(TorchFunctionMode):
    def __init__(self, counts: Counts, is_default: bool) -> None:
        super().__init__()
        self.counts, self.is_default = counts, is_default

    def __torch_function__(
        self, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        kwargs, name = dict(kwargs or {}), function.__name__
        if name == "__get__" and _is_on_gpu(args[0]):
            answers = {"device": CUDA, "is_cuda": True, "is_cpu": False}
            if (answer := answers.get(function.__self__.__name__)) is not None:
                return answer
        if name in ("to", "cpu", "cuda"):
            return self._move(name, *args, **kwargs)
        if name in ("pin_memory", "record_stream"):
            return args[0]
        if name in ("_parse_to", "__set__", "_has_compatible_shallow_copy_type"):
            return function(*args, **kwargs)

        inputs = tensors_in(args, kwargs)
        on_gpu = any(map(_is_on_gpu, inputs))
        if self.is_default and function in _device_constructors() and not kwargs.get("device"):
            kwargs["device"] = CUDA
        if kwargs.get("device") is not None:
            to_gpu, kwargs["device"] = torch.device(kwargs["device"]).type == "cuda", "cpu"
            if to_gpu and kwargs.get("generator") is not None:
                raise RuntimeError(f"{name} mixes the host's generator and the GPU")
            if name in ("tensor", "as_tensor") and to_gpu != on_gpu:
                return self._copy(function(*args, **kwargs), to_gpu)
            if to_gpu:
                return _put_on_gpu(_on_gpu(function, *args, **kwargs))
            return function(*args, **kwargs)
        if not on_gpu:
            return function(*args, **kwargs)

        from_host = [x for x in inputs if x.ndim and not _is_on_gpu(x)]
        indexes = name in ("__getitem__", "__setitem__") and _is_on_gpu(args[0])
        if name in ("numpy", "__array__") or (from_host and not indexes and name != "copy_"):
            raise RuntimeError(f"{name} mixes the host and the GPU")
        by_mask = indexes and any(x.dtype == torch.bool for x in tensors_in(args[1]))
        by_list = indexes and list in map(type, args[1] if type(args[1]) is tuple else args[1:2])
        self._wait(name in _READS or by_mask, len(from_host) + (name == "new_tensor") + by_list)
        out = _on_gpu(function, *args, **kwargs)
        return out if name == "copy_" else _put_on_gpu(out)

    def _wait(self, reads: int, uploads: int) -> None:
        self.counts.synchronisations += reads
        self.counts.uploads += uploads
        if reads + uploads:
            self.counts.waits_by_function[_caller()] += reads + uploads

    def _move(self, name: str, tensor: Tensor, *args: Any, **kwargs: Any) -> Tensor:
        to_gpu, dtype = _is_on_gpu(tensor) if name == "to" else name == "cuda", tensor.dtype
        for argument in (*args, *kwargs.values()):
            if isinstance(argument, Tensor):
                to_gpu, dtype = _is_on_gpu(argument), argument.dtype
            elif isinstance(argument, torch.dtype):
                dtype = argument
            elif isinstance(argument, str | torch.device):
                to_gpu = torch.device(argument).type == "cuda"
        convert = partial(_on_gpu, tensor.to) if to_gpu and _is_on_gpu(tensor) else tensor.to
        out = convert(dtype, copy=kwargs.get("copy", False))
        if kwargs.get("non_blocking") and (stream := _side_stream.get()):
            self.counts.background_copies += 1
            stream.copies.append((target := torch.full_like(out, torch.nan), out))
            return _put_on_gpu(target) if to_gpu else target
        if to_gpu != _is_on_gpu(tensor):
            return self._copy(out, to_gpu)
        return _put_on_gpu(out) if to_gpu else out

    def _copy(self, tensor: Tensor, to_gpu: bool) -> Tensor:
        self._wait(not to_gpu, to_gpu)
        if to_gpu:
            _note_double(self.counts, tensor)
        return _put_on_gpu(tensor.clone()) if to_gpu else tensor.clone()


class _Traffic(TorchDispatchMode):
    def __init__(self, counts: Counts) -> None:
        super().__init__()
        self.counts = counts

    def __torch_dispatch__(
        self, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        name, kwargs = function.overloadpacket.__name__, kwargs or {}
        if not _is_gpu_working.get():
            return function(*args, **kwargs)
        if function.namespace == "ddir":
            self._count_job(dispatch.JOBS[name], args)
            return function(*args, **kwargs)
        if name in _ROUNDING and _ROUNDING[name].fp32_precision == "tf32":
            args = map_tensors(_as_tf32, args)
        out = function(*args, **kwargs)
        is_copy = name == "contiguous" and not args[0].is_contiguous()
        if is_copy or not (function.is_view or name in _FREE):
            self._count(args, kwargs, out)
        _note_double(self.counts, out)
        if hazard := _varies(function, args):
            self.counts.hazards.add(f"{name} {hazard} in {_caller()}")
        return out

    def _count_job(self, job: dispatch.Job, arguments: Any) -> None:
        arguments = map_tensors(_without_storage, arguments)
        counted = mock.patch.object(launch, "_start", lambda *launched: self._count(launched[2]))
        with counted, self:
            kernel = job.kernel("triton")
            ready = kernel and job.prepared(arguments)
            if not (kernel and ready) or kernel(*ready) is NotImplemented:
                job.run_reference(arguments)

    def _count(self, *trees: Any) -> None:
        self.counts.launches += 1
        self.counts.launches_by_function[_caller()] += 1
        self.counts.bytes += sum(
            min(x.nbytes, x.untyped_storage().nbytes()) for x in tensors_in(trees)
        )


def _note_double(counts: Counts, out: Any) -> None:
    if any(x.dtype in (torch.float64, torch.complex128) for x in tensors_in(out)):
        counts.hazards.add(f"float64 in {_caller()}")


def _varies(function: Any, args: Any) -> str | None:
    """What keeps this operation from giving the same result in every run on CUDA."""
    name = function.overloadpacket.__name__
    if name == "bincount" and len(tensors_in(args)) > 1:
        return "adds in any order"
    if {name, function.__name__} & _NOT_DETERMINISTIC:
        return "raises" if torch.are_deterministic_algorithms_enabled() else None
    if name.rstrip("_") in _ATOMIC and args[0].is_floating_point():
        _, axis, index, values, *how = args
        if how and how[0] in ("amin", "amax"):
            return None
        is_known = not values.is_meta
        if is_known and values.equal(values.round()):  # such sums are exact in any order
            return None
        axis = axis if name.startswith("scatter") else 0
        if not is_known or (index.sort(axis).values.diff(dim=axis) == 0).any():
            return "adds in any order"
    return None


def _without_storage(x: Tensor) -> Tensor:
    return torch.empty_strided(x.shape, x.stride(), dtype=x.dtype, device="meta")


def _as_tf32(x: Tensor) -> Tensor:
    """With 10 bits of mantissa."""
    if x.dtype != torch.float32 or not _is_on_gpu(x):
        return x
    return (x.view(torch.int32) + 2**12 & -(2**13)).view(torch.float32)
