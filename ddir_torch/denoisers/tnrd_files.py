"""TNRD weights on disk: our safetensors format, and Chen and Pock's MATLAB files."""

import math
import re
import warnings
from os import PathLike
from pathlib import Path

import safetensors
import safetensors.torch
import torch
from torch import Tensor

from ..atomic import atomic_write
from ..checks import check_positive

Weights = tuple[Tensor, Tensor, Tensor]

_FORMAT, _VERSION = "ddir-tnrd", "1"
_NAMES = ("filters", "influence", "reaction")

_MATLAB_KNOTS = 8193
_MATLAB_KNEE = 100.0  # the response, on the 0-255 scale, that lands halfway out in the table


def shipped(name: str) -> Path:
    """Weights lie inside the package in a wheel, and beside it in a checkout."""
    package = Path(__file__).parents[1]
    folder = package / "weights" if (package / "weights").is_dir() else package.parent / "weights"
    return folder / f"{name}.safetensors"


def check_weights(filters: Tensor, influence: Tensor, reaction: Tensor) -> None:
    shapes = [tuple(w.shape) for w in (filters, influence, reaction)]
    match shapes:
        case [(stages, count, size, width), (_, terms, _, knots), _] if (
            min(stages, count, terms, knots - 1) > 0
            and size == width
            and size % 2 == 1
            and shapes[1:] == [(stages, terms, count, knots), (stages, terms)]
        ):
            pass
        case _:
            raise ValueError(
                "TNRD weights must be shaped (stages, filters, r, r) with r odd, "
                f"(stages, terms, filters, knots) and (stages, terms), not {shapes}"
            )
    if not all(
        w.is_floating_point() and w.isfinite().all() for w in (filters, influence, reaction)
    ):
        raise ValueError("TNRD weights must be finite floating-point numbers")


def write(path: str | PathLike[str], *weights: Tensor) -> None:
    tensors = {name: w.detach().cpu().contiguous() for name, w in zip(_NAMES, weights, strict=True)}
    with atomic_write(Path(path).resolve()) as file:  # through a link, not over it
        file.write(safetensors.torch.save(tensors, {"format": _FORMAT, "version": _VERSION}))


def read(path: str | PathLike[str]) -> Weights:
    _check_exists(path)
    try:
        with safetensors.safe_open(path, "pt") as file:
            metadata = file.metadata() or {}
            if metadata.get("format") != _FORMAT:
                raise ValueError(f"its format is {metadata.get('format')!r}, not {_FORMAT!r}")
            if metadata.get("version") == _VERSION:
                filters, influence, reaction = (file.get_tensor(name) for name in _NAMES)
                check_weights(filters, influence, reaction)
                return filters, influence, reaction
    except (safetensors.SafetensorError, ValueError) as error:
        raise ValueError(
            f"{path} is not a TNRD weights file ({error}); give one written by `ddir train` or "
            "TNRD.save, or read a .mat model with TNRD.from_matlab"
        ) from error
    raise ValueError(
        f"{path} has weights format version {metadata.get('version')}, and this release reads "
        f"version {_VERSION}; upgrade ddir-torch"
    )


def read_matlab(path: str | PathLike[str], sigma: float | None) -> Weights:
    columns, size, centres, precision = _read_variables(path)
    count = size**2 - 1
    coefficients, log_p, heights = columns.split([count**2, 1, count * len(centres)], dim=1)
    filters = torch.einsum("sfj,jyx->sfyx", coefficients.view(-1, count, count), dct_basis(size))
    filters = filters / torch.linalg.vector_norm(filters, dim=(2, 3), keepdim=True)

    squeezed = torch.linspace(-1, 1, _MATLAB_KNOTS, dtype=torch.float64)
    responses = _MATLAB_KNEE * squeezed / (1 - squeezed.abs())
    gaussians = torch.exp(-precision / 2 * (responses - centres[:, None]) ** 2)
    tables = heights.view(-1, 1, count, len(centres)) @ gaussians

    # Our stages see the image over σ and the response over the knee; theirs, the 0-255 scale.
    grey_levels = 255 * _training_sigma(path, sigma)
    gain = grey_levels / _MATLAB_KNEE
    return (filters * gain).float(), (tables / (gain * grey_levels)).float(), log_p.float()


def dct_basis(size: int) -> Tensor:
    """The orthonormal 2-D DCT images without the constant one; the row frequency runs fastest."""
    index = torch.arange(size, dtype=torch.float64)
    waves = torch.cos(math.pi * index[:, None] * (index + 0.5) / size)
    waves = waves / waves.norm(dim=1, keepdim=True)
    return torch.einsum("ry,cx->cryx", waves, waves).flatten(0, 1)[1:]


def _read_variables(path: str | PathLike[str]) -> tuple[Tensor, int, Tensor, float]:
    """A row of numbers for each stage, the filter size, and the Gaussians' centres and precision.

    The Gaussians differ between files: the model for σ = 50 has wider ones.
    """
    from scipy.io import loadmat

    _check_exists(path)
    refusal = f"{path} is not one of Chen and Pock's TNRD models"
    try:
        contents = loadmat(str(path), variable_names=["cof", "stage", "MFS"], appendmat=False)
        columns = torch.tensor(contents["cof"].T.astype(float, casting="same_kind"))
        stages = int(contents["stage"].item())
        centres = torch.tensor(contents["MFS"]["means"].item().astype(float)).flatten()
        precision = float(contents["MFS"]["precision"].item().item())
    except KeyError as error:
        raise ValueError(f"{refusal}: it has no variable {error}") from error
    except Exception as error:  # SciPy raises many kinds for a damaged file
        raise ValueError(f"{refusal}: reading `cof`, `stage` and `MFS` failed ({error})") from error
    sizes = {(r * r - 1) * (r * r - 1 + len(centres)) + 1: r for r in (3, 5, 7, 9)}
    if columns.ndim != 2 or columns.shape[1] not in sizes or not 0 < stages <= len(columns):
        raise ValueError(
            f"{refusal}: `cof` has shape {tuple(columns.shape)[::-1]} for {stages} stages, and "
            f"should have one column a stage, of one of the lengths {list(sizes)}"
        )
    if not columns.isfinite().all():
        raise ValueError(f"{refusal}: `cof` holds NaN or infinity")
    return columns[:stages].contiguous(), sizes[columns.shape[1]], centres, precision


def _training_sigma(path: str | PathLike[str], sigma: float | None) -> float:
    if sigma is not None:
        check_positive("sigma", sigma)
        return sigma
    if named := re.search(r"sigma=?([1-9]\d*)", Path(path).name):
        return int(named[1]) / 255
    warnings.warn(
        f"the name of {path} gives no noise level, so 25/255 is assumed; "
        'pass sigma to TNRD.from_matlab or put "sigma=25" in the name',
        stacklevel=4,
    )
    return 25 / 255


def _check_exists(path: str | PathLike[str]) -> None:
    if not Path(path).is_file():
        raise FileNotFoundError(f"there is no weights file at {path}")
