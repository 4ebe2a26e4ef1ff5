# isort: skip_file
from .auto.layer import Reconstructor as Reconstructor
from .auto.reconstruct import estimate_noise as estimate_noise, reconstruct as reconstruct
from .batch import (
    Deblurring as Deblurring,
    FileReport as FileReport,
    Tomography as Tomography,
    reconstruct_files as reconstruct_files,
)
from .blind import estimate_psf as estimate_psf
from .denoisers.median import Median as Median
from .denoisers.prior import Prior as Prior
from .denoisers.schedule import Schedule as Schedule
from .denoisers.tnrd import TNRD as TNRD
from .denoisers.total_variation import TotalVariation as TotalVariation
from .estimation.bad_pixels import BadPixels as BadPixels
from .estimation.noise.terms import (
    GaussianNoise as GaussianNoise,
    PoissonGaussian as PoissonGaussian,
)
from .experiments import sweep as sweep
from .fidelity.base import DataFidelity as DataFidelity, Estimate as Estimate
from .fidelity.measurement import Measurement as Measurement
from .metrics import (
    add_noise as add_noise,
    psnr as psnr,
    relative_error as relative_error,
    ssim as ssim,
)
from .operators.adjoint_check import check_adjoint as check_adjoint
from .operators.base import LinearOperator as LinearOperator, Operator as Operator
from .operators.blur import Blur as Blur, gaussian_psf as gaussian_psf
from .operators.cone_beam import ConeBeam as ConeBeam
from .operators.downsample import Downsample as Downsample
from .operators.fourier import Fourier as Fourier
from .operators.least_squares import Fit as Fit, LeastSquares as LeastSquares
from .operators.mask import Mask as Mask
from .operators.radon import Radon as Radon
from .operators.squared_magnitude import SquaredMagnitude as SquaredMagnitude
from .preparation.optics import microscope_psf as microscope_psf
from .solver.ddir import DDIR as DDIR, ExactDataDDIR as ExactDataDDIR
from .solver.method import Method as Method, State as State
from .solver.pnp import PnP as PnP
from .solver.preconditioned import PreconditionedDDIR as PreconditionedDDIR
from .solver.problem import Problem as Problem
from .solver.result import History as History, Result as Result, Status as Status
from .solver.richardson_lucy import richardson_lucy as richardson_lucy
from .solver.wiener import wiener as wiener
