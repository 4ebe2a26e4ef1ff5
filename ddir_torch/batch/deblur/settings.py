"""What `ddir deblur` is asked to do."""

import math
import os
from collections.abc import Sequence
from dataclasses import dataclass, fields
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np
import torch

from ddir_torch.batch.settings import Location

_WIDEST_SIGMA = 1000
_DEEPEST = 500  # micrometres
# In nanometres. Values outside are in another unit.
_WAVELENGTHS = (100, 20_000)
_VOXEL_SIZES = (5, 1e6)


@dataclass(frozen=True, kw_only=True)
class Deblurring:
    """The blur to remove, and what is known of the camera. The names are the command's flags.

    With no blur given, the PSF is computed from the optics that each file states. Any that are
    given here overrule the file's.

    Args:
        sigma: a Gaussian's deviation in pixels: one number, (y, x), or (z, y, x) for volumes.
        psf: a file, a file for each channel, or an array: (h, w), (d, h, w) or (C, d, h, w).
        psf_name: picks an array in a .mat file that holds several.
        boundary: that of `Blur`.
        blind: estimate the blur of each page, starting from `sigma` or `psf` if one is given.
        psf_size: the side of that estimate, in pixels; by default it is found.
        na: the numerical aperture of a microscope, whose PSF is computed.
        wavelength: its emission in nanometres: one number, or one for each channel.
        immersion_index: the medium's refractive index; else air, water or oil, from `na`.
        sample_index: the specimen's refractive index, which goes with `depth`.
        depth: of the stack's middle under the coverslip, in micrometres.
        spherical: spherical aberration in waves (RMS); by default fitted to each widefield stack.
        pinhole: the diameter of a confocal's pinhole in Airy units; else widefield.
        voxel_size: (z, y, x) or (y, x) in nanometres, in place of what the inputs state.
        psf_voxel_size: the same for `psf`, which is resampled if the two differ.
        gamma: "auto" deblurs in linear light where a file states its tone curve, "srgb" always,
            and "none" never.
        gain: the file's values for one photon.
        offset: its value for no light.
        read_noise: the deviation in the dark. Each of these three is estimated unless given.
        dtype: the output's type. "auto" is the input's, or float32 where that would lose light;
            "same" and "float32" overrule it.
    """

    sigma: float | Sequence[float] | None = None
    psf: Location | Sequence[Location] | np.ndarray | torch.Tensor | None = None
    psf_name: str | None = None
    boundary: str = "open"
    blind: bool = False
    psf_size: int | None = None
    na: float | None = None
    wavelength: float | Sequence[float] | None = None
    immersion_index: float | None = None
    sample_index: float | None = None
    depth: float | None = None
    spherical: float | None = None
    pinhole: float | None = None
    voxel_size: Sequence[float] | None = None
    psf_voxel_size: Sequence[float] | None = None
    gamma: str = "auto"
    gain: float | None = None
    offset: float | None = None
    read_noise: float | None = None
    dtype: str = "auto"

    def __post_init__(self) -> None:
        self._check_combination()
        if len(sigmas := numbers(self.sigma)) > 3:
            raise ValueError(f"--sigma is S, Y,X or Z,Y,X, not {len(sigmas)} numbers")
        if not all(0 < sigma <= _WIDEST_SIGMA for sigma in sigmas):
            raise ValueError(
                f"sigma must be above 0 and at most {_WIDEST_SIGMA} pixels, not {self.sigma}"
            )
        if self.blind and len(sigmas) == 3:
            raise ValueError("--blind is for pictures; a volume needs its PSF, or --na")
        size = self.psf_size
        if size is not None and not (isinstance(size, Integral) and size >= 3):
            raise ValueError(f"--psf-size must be a whole number, 3 or more, not {size}")
        if self.gamma not in ("auto", "srgb", "none"):
            raise ValueError(f"--gamma is auto, srgb or none, not {self.gamma!r}")
        if self.dtype not in ("auto", "same", "float32"):
            raise ValueError(f"--dtype is auto, same or float32, not {self.dtype!r}")
        self._check_quantities()

    @property
    def psf_files(self) -> list[Path]:
        given = self.psf if isinstance(self.psf, Sequence) else [self.psf]
        names = [self.psf] if isinstance(self.psf, str) else given
        return [Path(name) for name in names if isinstance(name, str | os.PathLike)]

    @property
    def is_computed(self) -> bool:
        """Whether the PSF comes from a microscope's optics."""
        return self.na is not None or (self.sigma is None and self.psf is None and not self.blind)

    @property
    def camera(self) -> dict[str, float]:
        given = {name: getattr(self, name) for name in ("gain", "offset", "read_noise")}
        return {name: value for name, value in given.items() if value is not None}

    @property
    def choices(self) -> dict[str, Any]:
        """The fields that were set, but for those that only say where the PSF is."""
        return {
            field.name: getattr(self, field.name)
            for field in fields(self)
            if field.name not in ("psf", "psf_name")
            and not np.array_equal(getattr(self, field.name), np.array(field.default))
        }

    def _check_combination(self) -> None:
        given = [f"--{name}" for name in ("sigma", "psf", "na") if getattr(self, name) is not None]
        if len(given) > 1:
            raise ValueError(f"give the blur as either {given[0]} or {given[1]}, and not both")
        needs = {
            "psf_name": (self.psf_files, "picks an array in a .mat file, so it needs --psf FILE"),
            "psf_voxel_size": (self.psf is not None, "needs --psf"),
            "psf_size": (self.blind, "is the size of an estimate, so it needs --blind"),
            **dict.fromkeys(
                ("wavelength", "immersion_index", "pinhole", "sample_index", "depth", "spherical"),
                (self.is_computed, "describes a microscope, so it needs --na, and no other blur"),
            ),
        }
        for name, (is_met, need) in needs.items():
            if getattr(self, name) is not None and not is_met:
                raise ValueError(f"{_flag(name)} {need}")
        if (self.sample_index is None) != (self.depth is None):
            raise ValueError("--sample-index and --depth act only together; give both")
        if self.camera and self.gamma == "srgb":
            raise ValueError("a gain, offset or read noise is of linear values; drop --gamma srgb")

    def _check_quantities(self) -> None:
        for name in ("na", "immersion_index", "sample_index", "pinhole", "gain"):
            if not all(0 < value < math.inf for value in numbers(getattr(self, name))):
                raise ValueError(f"{_flag(name)} must be above 0, not {getattr(self, name)}")
        if not 0 <= (self.read_noise or 0) < math.inf:
            raise ValueError(f"--read-noise must be 0 or more, not {self.read_noise}")
        if not abs(self.depth or 0) <= _DEEPEST:
            raise ValueError(f"--depth is in micrometres, up to {_DEEPEST}; not {self.depth}")
        if not abs(self.spherical or 0) <= 1:
            raise ValueError(f"--spherical is in waves, from -1 to 1; not {self.spherical}")
        if not math.isfinite(self.offset or 0):
            raise ValueError(f"--offset must be finite, not {self.offset}")
        sizes = dict.fromkeys(("voxel_size", "psf_voxel_size"), _VOXEL_SIZES)
        for name, (low, high) in (sizes | {"wavelength": _WAVELENGTHS}).items():
            values = numbers(getattr(self, name))
            if not all(low <= value <= high for value in values):
                raise ValueError(
                    f"{_flag(name)} is in nanometres, from {low:g} to {high:g}; "
                    f"not {getattr(self, name)}"
                )
            if name in sizes and len(values) > 3:
                raise ValueError(f"{_flag(name)} is Z,Y,X or Y,X, not {len(values)} numbers")


def numbers(given: float | Sequence[float] | None) -> list[float]:
    return [] if given is None else np.ravel(given).astype(float).tolist()


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")
