"""Batched, denoiser-driven reconstruction for imaging inverse problems."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .auto.layer import Reconstructor
    from .auto.reconstruct import reconstruct
    from .batch import Deblurring, FileReport, Tomography, reconstruct_files
    from .blind import estimate_psf
    from .denoisers.median import Median
    from .denoisers.prior import Prior
    from .denoisers.schedule import Schedule
    from .denoisers.tnrd import TNRD
    from .denoisers.total_variation import TotalVariation
    from .estimation.bad_pixels import BadPixels
    from .estimation.gaussian import GaussianNoise
    from .estimation.noise import estimate_noise
    from .estimation.photons import PoissonGaussian
    from .experiments import sweep
    from .fidelity.base import DataFidelity, Estimate
    from .fidelity.measurement import Measurement
    from .metrics import add_noise, psnr, relative_error, ssim
    from .operators.adjoint_check import check_adjoint
    from .operators.base import LinearOperator, Operator
    from .operators.blur import Blur, gaussian_psf
    from .operators.cone_beam import ConeBeam
    from .operators.downsample import Downsample
    from .operators.fourier import Fourier
    from .operators.least_squares import Fit, LeastSquares
    from .operators.mask import Mask
    from .operators.radon import Radon
    from .operators.squared_magnitude import SquaredMagnitude
    from .solver.ddir import DDIR, ExactDataDDIR
    from .solver.method import Method, State
    from .solver.pnp import PnP
    from .solver.preconditioned import PreconditionedDDIR
    from .solver.problem import Problem
    from .solver.result import History, Result, Status
    from .solver.richardson_lucy import richardson_lucy
    from .solver.wiener import wiener

# Each name is imported on first use, so that `ddir --help` does not wait for torch.
_EXPORTS = {
    "batch": ["Deblurring", "FileReport", "Tomography", "reconstruct_files"],
    "blind": ["estimate_psf"],
    "denoisers.median": ["Median"],
    "denoisers.prior": ["Prior"],
    "denoisers.schedule": ["Schedule"],
    "denoisers.tnrd": ["TNRD"],
    "denoisers.total_variation": ["TotalVariation"],
    "estimation.bad_pixels": ["BadPixels"],
    "fidelity.base": ["DataFidelity", "Estimate"],
    "estimation.gaussian": ["GaussianNoise"],
    "fidelity.measurement": ["Measurement"],
    "estimation.noise": ["estimate_noise"],
    "estimation.photons": ["PoissonGaussian"],
    "metrics": ["add_noise", "psnr", "relative_error", "ssim"],
    "operators.adjoint_check": ["check_adjoint"],
    "operators.base": ["LinearOperator", "Operator"],
    "operators.blur": ["Blur", "gaussian_psf"],
    "operators.cone_beam": ["ConeBeam"],
    "operators.downsample": ["Downsample"],
    "operators.fourier": ["Fourier"],
    "operators.least_squares": ["Fit", "LeastSquares"],
    "operators.mask": ["Mask"],
    "operators.radon": ["Radon"],
    "operators.squared_magnitude": ["SquaredMagnitude"],
    "solver.ddir": ["DDIR", "ExactDataDDIR"],
    "auto.layer": ["Reconstructor"],
    "solver.method": ["Method", "State"],
    "solver.pnp": ["PnP"],
    "solver.preconditioned": ["PreconditionedDDIR"],
    "solver.problem": ["Problem"],
    "auto.reconstruct": ["reconstruct"],
    "solver.result": ["History", "Result", "Status"],
    "solver.richardson_lucy": ["richardson_lucy"],
    "solver.wiener": ["wiener"],
    "experiments": ["sweep"],
}
_MODULES = {name: module for module, names in _EXPORTS.items() for name in names}

__all__ = [
    "DDIR",
    "TNRD",
    "BadPixels",
    "Blur",
    "ConeBeam",
    "DataFidelity",
    "Deblurring",
    "Downsample",
    "Estimate",
    "ExactDataDDIR",
    "FileReport",
    "Fit",
    "Fourier",
    "GaussianNoise",
    "History",
    "LeastSquares",
    "LinearOperator",
    "Mask",
    "Measurement",
    "Median",
    "Method",
    "Operator",
    "PnP",
    "PoissonGaussian",
    "PreconditionedDDIR",
    "Prior",
    "Problem",
    "Radon",
    "Reconstructor",
    "Result",
    "Schedule",
    "SquaredMagnitude",
    "State",
    "Status",
    "Tomography",
    "TotalVariation",
    "add_noise",
    "check_adjoint",
    "estimate_noise",
    "estimate_psf",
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
