"""One registered operation for each job, and the choice of the kernel that does it."""

import importlib
import inspect
import os
import warnings
from collections import Counter
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.autograd.forward_ad import unpack_dual
from torch.func import debug_unwrap
from torch.overrides import has_torch_function_unary

from . import native

Function = Callable[..., Any]
Example = Callable[[Callable[..., Tensor]], tuple[Any, ...]]

SETTINGS = ("auto", "torch", "triton")
DTYPES = (torch.float32, torch.float64)
JOBS: dict[str, "Job"] = {}

# Not `torch.library.custom_op`, whose first call imports torch's compiler: seconds of each run.
_LIBRARY = torch.library.Library("ddir", "DEF")
_CHECK_TOLERANCE = 1000  # in ε of the largest value; a wrong index errs by far more
_ATTEMPTS = 3  # an error may pass: a full disk, or two processes that write one cache
_setting: ContextVar[str | None] = ContextVar("setting", default=None)
_warned: set[str] = set()


class Choice(NamedTuple):
    """What does a job on one device in one dtype. Without a `kernel`, the reference does."""

    kernel: Function | None
    reason: str
    failed: bool = False  # which a missing compiler or Triton is not


class Job:
    """The operation `torch.ops.ddir.<name>`. Call the job itself, with positional arguments.

    Args:
        reference: the job in plain torch, with a tensor first. Its annotations give the schema.
            It returns new tensors, never its arguments or views of them.
        fake: takes the same arguments, and returns empty, contiguous outputs.
        example: small arguments for the self-check, made from `random(*shape)`, which gives
            values from 0 to 1 on the right device and in the right dtype.
        cpu: the C++ kernel's caller. A kernel takes the reference's arguments, with contiguous
            tensors of one dtype, and returns `NotImplemented` for those it does not cover.
        triton: "module.function" in this package, imported at first use.
        gradient: from the arguments and then each output's gradient, the gradient of each
            argument, or None. By default the reference is differentiated.
        own_dtype: the tensor arguments whose dtype may differ from that of the first.
    """

    def __init__(
        self,
        name: str,
        reference: Function,
        *,
        fake: Function,
        example: Example,
        cpu: Function | None = None,
        triton: str | Function | None = None,
        gradient: Function | None = None,
        own_dtype: Sequence[str] = (),
    ) -> None:
        self.name, self.reference, self.example = name, reference, example
        self._kernels, self._gradient = {"cpp": cpu, "triton": triton}, gradient
        self._tensors = [
            (position, parameter.name not in own_dtype)
            for position, parameter in enumerate(inspect.signature(reference).parameters.values())
            if parameter.annotation in (Tensor, Tensor | None)
        ]
        self._choices: dict[tuple[str, torch.device, torch.dtype], Choice] = {}
        self._errors: Counter[Hashable] = Counter()
        _LIBRARY.define(name + torch.library.infer_schema(reference, mutates_args=()))
        _LIBRARY.impl(name, self.run, "CompositeExplicitAutograd")
        self.op = getattr(torch.ops.ddir, name).default
        torch.library.register_fake(self.op, fake, lib=_LIBRARY)
        torch.library.register_autograd(self.op, self._backward, setup_context=_save, lib=_LIBRARY)
        JOBS[name] = self

    def __call__(self, *arguments: Any) -> Any:
        if torch.compiler.is_compiling():
            is_transformed = False
        elif not (is_transformed := _is_transform_active()) and self._is_ready_on_cpu(arguments):
            # The dispatcher costs as much as a small CPU kernel, so it is skipped if nobody looks.
            return self._run_kernel(arguments)
        tensors = [argument for argument in arguments if isinstance(argument, Tensor)]
        # A gradient that comes from the reference would have to run it anyway.
        is_plain = is_transformed or (self._gradient is None and needs_gradient(*tensors))
        return (self.reference if is_plain or _any_wrapped(tensors) else self.op)(*arguments)

    def run(self, *arguments: Any) -> Any:
        """The registered operation's body: the chosen kernel where it applies, or the reference."""
        ready = self.prepared(arguments)
        return self.run_reference(arguments) if ready is None else self._run_kernel(ready)

    def _run_kernel(self, arguments: Sequence[Any]) -> Any:
        device, dtype = arguments[0].device, arguments[0].dtype
        if (kernel := self.choice(device, dtype).kernel) is None:
            return self.run_reference(arguments)
        if self._errors and self._errors[_signature(arguments)] >= _ATTEMPTS:
            return self.run_reference(arguments)
        try:
            out = kernel(*arguments)
        except torch.OutOfMemoryError:
            raise
        except Exception as error:  # other arguments than the example's may need another build
            out = self.run_reference(arguments)  # if this raises too, the kernel is not at fault
            self._errors[_signature(arguments)] += 1
            self._give_up(device, error)
        return self.run_reference(arguments) if out is NotImplemented else out

    def _is_ready_on_cpu(self, arguments: tuple[Any, ...]) -> bool:
        dtype, is_recording = arguments[0].dtype, torch.is_grad_enabled()
        for position, shares_dtype in self._tensors:
            x = arguments[position]
            if x is not None and not (
                type(x) is Tensor
                and x.is_cpu
                and (x.dtype is dtype or not shares_dtype)
                and not (is_recording and x.requires_grad)
                and debug_unwrap(x) is x
                and x.is_contiguous()
                and not x.is_neg()
                and x.numel()
            ):
                return False
        return dtype in DTYPES and not has_torch_function_unary(arguments[0])

    def has_kernel_for(self, tensor: Tensor) -> bool:
        """Whether a kernel is in use on this tensor's device and dtype."""
        if torch.compiler.is_compiling() or type(tensor) not in (Tensor, torch.nn.Parameter):
            return False
        if tensor.dtype not in DTYPES or _is_transform_active():
            return False
        return self.choice(tensor.device, tensor.dtype).kernel is not None

    def choice(self, device: torch.device, dtype: torch.dtype) -> Choice:
        """Made by building the kernel and comparing it with the reference, and then kept."""
        key = backend(device), device, dtype
        if (choice := self._choices.get(key)) is None:
            choice = self._choose(*key)
            if choice.failed:
                self._errors[key] += 1
            if not choice.failed or self._errors[key] >= _ATTEMPTS:
                self._choices[key] = choice
        return choice

    def has_source_for(self, backend: str) -> bool:
        return self._kernels.get(backend) is not None

    def kernel(self, backend: str) -> Function | None:
        """The kernel written for `backend`, unchecked."""
        kernel = self._kernels.get(backend)
        if not isinstance(kernel, str):
            return kernel
        module, function = kernel.rsplit(".", 1)
        return getattr(importlib.import_module(f".{module}", __package__), function)

    def example_on(self, device: torch.device, dtype: torch.dtype) -> tuple[Any, ...]:
        generator = torch.Generator().manual_seed(0)

        def random(*shape: int) -> Tensor:
            return torch.rand(shape, generator=generator, dtype=dtype, device="cpu").to(device)

        return self.example(random)

    def prepared(self, arguments: Sequence[Any]) -> list[Any] | None:
        """The arguments as kernels take them, or None if they cannot."""
        ready, device, dtype = list(arguments), arguments[0].device, arguments[0].dtype
        for position, shares_dtype in self._tensors:
            if (x := arguments[position]) is not None:
                if x.device != device or (shares_dtype and x.dtype is not dtype) or not x.numel():
                    return None
                ready[position] = x.resolve_neg().contiguous()
        return ready if dtype in DTYPES else None

    def run_reference(self, arguments: Sequence[Any]) -> Any:
        out = self.reference(*arguments)
        return out.contiguous() if isinstance(out, Tensor) else tuple(x.contiguous() for x in out)

    def _choose(self, backend: str, device: torch.device, dtype: torch.dtype) -> Choice:
        if setting() == "torch":
            return Choice(None, "DDIR_KERNELS=torch")
        if not self.has_source_for(backend):
            return Choice(None, "it has no kernel for this device")
        try:
            kernel = self.kernel(backend)
            assert kernel is not None
            with torch.no_grad(), torch.autocast("cpu", enabled=False):
                error = self._check(kernel, device, dtype)
        except torch.OutOfMemoryError:
            raise
        except Exception as failure:
            return self._give_up(device, failure)
        return Choice(kernel, f"it agrees with the reference to {error:.0e}")

    def _check(self, kernel: Function, device: torch.device, dtype: torch.dtype) -> float:
        """The largest relative error. The reference runs on the CPU, where TF32 cannot blur it."""
        found = kernel(*self.prepared(self.example_on(device, dtype)) or ())
        with using("torch"):
            expected = self.reference(*self.example_on(torch.device("cpu"), dtype))
        errors = [0.0]
        for ours, right in zip(as_tuple(found), as_tuple(expected), strict=True):
            if right.numel():
                ours, right = ours.cpu().double(), right.double()
                is_same = ours.isclose(right, 0, 0, equal_nan=True)
                distance = (ours - right).masked_fill(is_same, 0).abs().max().item()
                errors.append(distance / (right.nan_to_num(0, 0, 0).abs().max().item() or 1))
                if not errors[-1] <= _CHECK_TOLERANCE * torch.finfo(dtype).eps:
                    raise ArithmeticError(f"it differs from the reference by {errors[-1]:.0e}")
        return max(errors)

    def _give_up(self, device: torch.device, error: Exception) -> Choice:
        reason = (str(error).strip().splitlines() or [type(error).__name__])[-1]
        if isinstance(error, native.BuildError):
            message = f"{reason}. Install g++ or clang++, or set CXX."
        else:
            message = f"the kernel for {self.name} failed: {reason}. See `ddir doctor`."
        cause = "compiler" if isinstance(error, native.BuildError) else reason
        if cause not in _warned:
            _warned.add(cause)
            warnings.warn(f"ddir-torch runs slower on {device}: {message}", RuntimeWarning, 2)
        return Choice(
            None, reason, not isinstance(error, native.MissingCompilerError | ImportError)
        )

    def _backward(self, ctx: Any, *upstream: Tensor) -> tuple[Tensor | None, ...]:
        saved = zip(ctx.saved_tensors, ctx.constants, strict=True)
        arguments = [constant if tensor is None else tensor for tensor, constant in saved]
        if self._gradient is None:
            return pull_back(self.reference, arguments, upstream)
        return tuple(self._gradient(*arguments, *upstream))


def setting() -> str:
    value = _setting.get() or os.environ.get("DDIR_KERNELS") or "auto"
    if value not in SETTINGS:
        raise ValueError(f"DDIR_KERNELS must be one of {', '.join(SETTINGS)}, not {value!r}")
    return value


@contextmanager
def using(kernels: str) -> Iterator[None]:
    """As DDIR_KERNELS=`kernels`, for this thread."""
    token = _setting.set(kernels)
    try:
        yield
    finally:
        _setting.reset(token)


def backend(device: torch.device) -> str:
    """Whose kernels are tried on `device`: "cpp", "triton", "torch" or "none"."""
    if (chosen := setting()) != "auto":
        return chosen
    return {"cpu": "cpp", "cuda": "triton"}.get(device.type, "none")


def needs_gradient(*tensors: Tensor) -> bool:
    return torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors)


def pull_back(
    function: Function, arguments: Sequence[Any], upstream: Sequence[Tensor]
) -> tuple[Tensor | None, ...]:
    """The gradient of each argument that needs one, by running `function` again."""
    wanted = [isinstance(x, Tensor) and x.requires_grad for x in arguments]
    with torch.enable_grad():
        # Views keep apart two arguments that are one tensor.
        inputs = [x.view_as(x) if wants else x for x, wants in zip(arguments, wanted, strict=True)]
        pairs = zip(as_tuple(function(*inputs)), upstream, strict=True)
        outputs, weights = zip(*(pair for pair in pairs if pair[0].requires_grad), strict=True)
    leaves = [x for x, wants in zip(inputs, wanted, strict=True) if wants]
    found = iter(
        torch.autograd.grad(
            outputs, leaves, weights, create_graph=torch.is_grad_enabled(), allow_unused=True
        )
    )
    return tuple(next(found) if wants else None for wants in wanted)


def as_tuple(out: Tensor | Sequence[Tensor]) -> tuple[Tensor, ...]:
    return (out,) if isinstance(out, Tensor) else tuple(out)


def _signature(arguments: Sequence[Any]) -> str:
    """What may decide a kernel's build: all but the values of tensors and real numbers."""
    kept = (x for x in arguments if not isinstance(x, float))
    return repr([(x.shape, x.dtype, x.device) if isinstance(x, Tensor) else x for x in kept])


def _save(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
    ctx.save_for_backward(*(x if isinstance(x, Tensor) else None for x in inputs))
    ctx.constants = [None if isinstance(x, Tensor) else x for x in inputs]


def _is_transform_active() -> bool:
    """Whether torch must see each operation: under torch.func, forward-mode autograd or tracing."""
    # torch.func.grad wraps even this, and so it would a kernel's outputs.
    seen = torch.empty(0, device="cpu")
    return (
        debug_unwrap(seen) is not seen or unpack_dual(seen)[0] is not seen or torch.jit.is_tracing()
    )


def _any_wrapped(tensors: list[Tensor]) -> bool:
    """torch.func's wrappers have no memory of their own, and can outlive their transform."""
    return not torch.compiler.is_compiling() and any(debug_unwrap(x) is not x for x in tensors)
