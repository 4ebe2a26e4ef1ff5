"""The three experiments of Bajpai, Giri, Jahn and Jha, and the figures they published."""

import csv
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from importlib import resources
from typing import Any

import torch
from skimage import data as samples
from skimage import transform, util
from torch import Tensor

from ..denoisers.median import Median
from ..denoisers.tnrd import TNRD
from ..denoisers.total_variation import TotalVariation
from ..operators.base import Operator
from ..operators.blur import Blur, gaussian_psf
from ..operators.radon import Radon
from ..operators.squared_magnitude import SquaredMagnitude
from ..solver.ddir import DDIR
from ..solver.pnp import PnP
from ..solver.wiener import wiener
from .entries import Entry

MEASURES = ("iterations", "relative_error", "psnr", "ssim")

PRINTED = DDIR()
PRINTED_FOR_PHASE_CT = DDIR(gamma0=0.01, gamma1=2.0, nu0=0.05, nu1=0.1, tau=1.5)
# Fitted to the published deblurring table, not to the true images; docs/paper.md gives the grid.
FIT = DDIR(gamma0=0.2, gamma1=5.0, nu0=0.05, nu1=0.1, tau=1.5)


@dataclass(frozen=True)
class Experiment:
    """`runs` is keyed by the paper's method and our setting: printed, fit or a guess."""

    description: str
    operator: Operator
    images: dict[str, Tensor]
    levels: tuple[float, ...]
    runs: dict[tuple[str, str], Entry]


def deblur(shrink: int) -> Experiment:
    denoisers = {"median": Median(), "tnrd": TNRD.pretrained(), "tv": TotalVariation()}
    photographs = {name: _sample(name, shrink) for name in ("coins", "moon", "text")}
    return Experiment(
        f"A Gaussian blur of σ = 1.5. Printed: {_constants(PRINTED)}. Fit: {_constants(FIT)}. "
        "The TNRD is this package's, since the paper does not say which it used.",
        Blur(gaussian_psf(1.5)),
        {"shepp_logan": _sample("shepp_logan_phantom", shrink), **photographs},
        (0.005, 0.001, 0.0005, 0.0001),
        {
            (f"ddir_{name}", setting): {"method": method, "denoiser": denoiser}
            for setting, method in (("printed", PRINTED), ("fit", FIT))
            for name, denoiser in denoisers.items()
        },
    )


def comparison(shrink: int) -> Experiment:
    return Experiment(
        f"The blurred phantom. Printed: {_constants(PRINTED)}; PnP with α 0.01 and s 1. "
        f"Fit: {_constants(FIT)}. The paper does not give its Wiener constant.",
        Blur(gaussian_psf(1.5)),
        {"shepp_logan": _sample("shepp_logan_phantom", shrink)},
        (0.01, 0.005, 0.003, 0.001, 0.0005, 0.0003, 0.0001),
        {
            ("wiener", "guess: balance 0.001"): partial(wiener, balance=0.001),
            ("pnp_tv", "printed"): {"method": PnP()},
            ("ddir_tv", "printed"): {"method": PRINTED, "denoiser": TotalVariation()},
            ("ddir_tv", "fit"): {"method": FIT, "denoiser": TotalVariation()},
        },
    )


def phase_ct(shrink: int) -> Experiment:
    side, angles = 128 // shrink, torch.linspace(1, 180, 60, dtype=torch.float64)
    printed = {"method": PRINTED_FOR_PHASE_CT, "initial": torch.full((side, side), 0.5)}
    iradon = {**printed, "method": with_adjoint_scaled(PRINTED_FOR_PHASE_CT, iradon_scale(60))}
    both: dict[str, dict[str, Any]] = {
        "printed": printed,
        "fit": {**printed, "method": FIT},
        "guess: iradon, clip at 0": {**iradon, "bounds": (0, None)},
    }
    median_only: dict[str, dict[str, Any]] = {
        "guess: FBP start": {**printed, "initial": None},
        "guess: clip to 0–1": {**printed, "bounds": (0, 1)},
        "guess: iradon": iradon,
        "guess: iradon, clip to 0–1": {**iradon, "bounds": (0, 1)},
    }
    runs: dict[tuple[str, str], Entry] = {}
    for setting, keywords in (both | median_only).items():
        runs["ddir_median", setting] = {**keywords, "denoiser": Median()}
        if setting in both:
            runs["ddir_tv", setting] = {**keywords, "denoiser": TotalVariation()}
    return Experiment(
        f"The squared sinogram at 60 angles. Printed: {_constants(PRINTED_FOR_PHASE_CT)}. "
        f"Fit: {_constants(FIT)}. The paper gives no start; it is 0.5 unless stated. The guesses "
        "keep the printed constants; iradon scales the adjoint as unfiltered `iradon` does.",
        SquaredMagnitude(Radon(side, angles)),
        {"binary_blobs": torch.from_numpy(samples.binary_blobs(side, rng=0)).float()},
        (0.01, 0.005, 0.003, 0.001, 0.0005),
        runs,
    )


# Each takes the factor by which to shrink its images.
EXPERIMENTS: dict[str, Callable[[int], Experiment]] = {
    "deblur": deblur,
    "comparison": comparison,
    "phase_ct": phase_ct,
}


def iradon_scale(angles: int) -> float:
    """scikit-image's unfiltered `iradon` is this multiple of the adjoint, but for interpolation."""
    return math.pi / (2 * angles)


def with_adjoint_scaled(method: DDIR, scale: float) -> DDIR:
    """The constants that make the same updates as `method` would with `scale`·G'* for G'*."""
    return DDIR(
        method.gamma0 / scale, method.gamma1 * scale, method.nu0, method.nu1, method.tau, method.h
    )


def published(experiment: str) -> dict[tuple[str, float, str], dict[str, float | None]]:
    """The paper's measures, by image, relative noise and method."""
    lines = resources.files(__package__).joinpath("published.csv").read_text("utf-8").splitlines()
    return {
        (row["image"], float(row["relative_noise"]), row["method"]): {
            name: (int if name == "iterations" else float)(row[name]) if row[name] else None
            for name in MEASURES
        }
        for row in csv.DictReader(line for line in lines if not line.startswith("#"))
        if row["experiment"] == experiment
    }


def _sample(name: str, shrink: int) -> Tensor:
    image = util.img_as_float(getattr(samples, name)())
    side = 256 // shrink
    return torch.from_numpy(transform.resize(image, (side, side), anti_aliasing=True)).float()


def _constants(m: DDIR) -> str:
    return f"γ0 {m.gamma0:g}, γ1 {m.gamma1:g}, ν0 {m.nu0:g}, ν1 {m.nu1:g}, τ {m.tau:g}"
