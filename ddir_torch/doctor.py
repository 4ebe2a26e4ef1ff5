"""Which kernel does each job on a device, and why."""

import importlib
import pkgutil
import platform
import shlex
import warnings

import torch

import ddir_torch

from . import kernels
from .kernels import dispatch, native

_NAMES = {"cpp": "C++", "triton": "Triton"}


def all_jobs() -> dict[str, dispatch.Job]:
    for name in dir(ddir_torch):  # a job is registered when its module is imported
        getattr(ddir_torch, name)
    for module in pkgutil.iter_modules(kernels.__path__):
        if module.ispkg:
            importlib.import_module(f"{kernels.__name__}.{module.name}")
    return dict(sorted(dispatch.JOBS.items()))


def describe(device: torch.device) -> list[str]:
    """The device, and the tools that build its kernels."""
    if device.type == "cuda":
        gpu = torch.cuda.get_device_properties(device)
        hardware = (
            f"{gpu.name}, {gpu.total_memory / 1e9:.0f} GB, capability {gpu.major}.{gpu.minor}"
        )
    else:
        hardware = f"{platform.machine()}, {torch.get_num_threads()} threads"
    gpus = torch.cuda.device_count() if torch.cuda.is_available() else 0
    lines = [
        f"device: {device} ({hardware})",
        f"torch: {torch.__version__}, which finds {gpus or 'no'} GPU{'s' * (gpus > 1)}",
        f"DDIR_KERNELS: {dispatch.setting()}",
    ]
    if dispatch.backend(device) == "cpp":
        lines += f"compiler: {_compiler()}", f"cache: {native.cache_folder()}"
    elif dispatch.backend(device) == "triton":
        lines.append(f"Triton: {_triton()}")
    return lines


def examine(job: dispatch.Job, device: torch.device, dtype: torch.dtype) -> tuple[str, bool]:
    """A line on the job, and whether its kernel failed."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "ddir-torch runs slower")  # the line says so
        choice = job.choice(device, dtype)
    runs = _NAMES[dispatch.backend(device)] if choice.kernel else "torch"
    return f"{job.name:<28} {runs:<7} {'FAILED: ' * choice.failed}{choice.reason}", choice.failed


def _compiler() -> str:
    try:
        return shlex.join(native.compiler())
    except native.BuildError as error:
        return f"{error}. Install g++ or clang++, or set CXX."


def _triton() -> str:
    try:
        import triton
    except ImportError:
        return "not installed. It comes with torch's CUDA and ROCm wheels for Linux."
    return triton.__version__ + ", interpreted" * triton.knobs.runtime.interpret
