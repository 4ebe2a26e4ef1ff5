"""Batched, denoiser-driven reconstruction for imaging inverse problems."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .batch import Deblurring, FileReport, Tomography, reconstruct_files
    from .denoisers.median import Median
    from .denoisers.tnrd import TNRD
    from .denoisers.total_variation import TotalVariation
    from .experiments import sweep
    from .metrics import add_noise, psnr, relative_error, ssim
    from .operators.adjoint_check import check_adjoint
    from .operators.base import LinearOperator, Operator
    from .operators.blur import Blur, gaussian_psf
    from .operators.downsample import Downsample
    from .operators.fourier import Fourier
    from .operators.mask import Mask
    from .operators.radon import Radon
    from .operators.squared_magnitude import SquaredMagnitude
    from .solver.ddir import DDIR, ExactDataDDIR
    from .solver.layer import Reconstructor
    from .solver.noise import estimate_noise
    from .solver.pnp import PnP
    from .solver.preconditioned import PreconditionedDDIR
    from .solver.reconstruct import reconstruct
    from .solver.result import History, Result, Status
    from .solver.richardson_lucy import richardson_lucy
    from .solver.wiener import wiener

# Each name is imported on first use, so that `ddir --help` does not wait for torch.
_EXPORTS = {
    "batch": ["Deblurring", "FileReport", "Tomography", "reconstruct_files"],
    "denoisers.median": ["Median"],
    "denoisers.tnrd": ["TNRD"],
    "denoisers.total_variation": ["TotalVariation"],
    "metrics": ["add_noise", "psnr", "relative_error", "ssim"],
    "operators.adjoint_check": ["check_adjoint"],
    "operators.base": ["LinearOperator", "Operator"],
    "operators.blur": ["Blur", "gaussian_psf"],
    "operators.downsample": ["Downsample"],
    "operators.fourier": ["Fourier"],
    "operators.mask": ["Mask"],
    "operators.radon": ["Radon"],
    "operators.squared_magnitude": ["SquaredMagnitude"],
    "solver.ddir": ["DDIR", "ExactDataDDIR"],
    "solver.layer": ["Reconstructor"],
    "solver.noise": ["estimate_noise"],
    "solver.pnp": ["PnP"],
    "solver.preconditioned": ["PreconditionedDDIR"],
    "solver.reconstruct": ["reconstruct"],
    "solver.result": ["History", "Result", "Status"],
    "solver.richardson_lucy": ["richardson_lucy"],
    "solver.wiener": ["wiener"],
    "experiments": ["sweep"],
}
_MODULES = {name: module for module, names in _EXPORTS.items() for name in names}

__all__ = [
    "DDIR",
    "TNRD",
    "Blur",
    "Deblurring",
    "Downsample",
    "ExactDataDDIR",
    "FileReport",
    "Fourier",
    "History",
    "LinearOperator",
    "Mask",
    "Median",
    "Operator",
    "PnP",
    "PreconditionedDDIR",
    "Radon",
    "Reconstructor",
    "Result",
    "SquaredMagnitude",
    "Status",
    "Tomography",
    "TotalVariation",
    "add_noise",
    "check_adjoint",
    "estimate_noise",
    "gaussian_psf",
    "psnr",
    "reconstruct",
    "reconstruct_files",
    "relative_error",
    "richardson_lucy",
    "ssim",
    "sweep",
    "wiener",
]  # fmt: skip

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name not in _MODULES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)

    def __dir__() -> list[str]:
        return __all__
