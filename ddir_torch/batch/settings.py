"""What a run is asked to do, and the description of it that the report stores."""

import dataclasses
import hashlib
import math
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from ddir_torch.auto.baseline import RICHARDSON_LUCY

Location = str | os.PathLike[str]


@dataclass(frozen=True)
class SolverOptions:
    """The arguments that a run hands to `reconstruct`, in the files' own units."""

    method: Any
    denoiser: Callable[..., torch.Tensor] | None
    noise_std: float | None
    bounds: tuple[float | None, float | None] | None
    max_iterations: int | None
    verify: bool | None = None

    def __post_init__(self) -> None:
        if isinstance(self.method, str) and self.method != RICHARDSON_LUCY:
            raise ValueError(
                f'method is an instance such as DDIR(), or "{RICHARDSON_LUCY}"; not {self.method!r}'
            )
        if self.method == RICHARDSON_LUCY and (
            self.denoiser or self.noise_std is not None or self.verify
        ):
            raise ValueError("Richardson–Lucy takes no denoiser, noise level or verification")
        if self.noise_std is not None and not 0 <= self.noise_std < math.inf:
            raise ValueError(f"the noise's deviation must be 0 or more, not {self.noise_std}")
        if self.max_iterations is not None and self.max_iterations < 1:
            raise ValueError(f"the iteration limit must be 1 or more, not {self.max_iterations}")
        given = [bound for bound in self.bounds or () if bound is not None]
        if not all(map(math.isfinite, given)) or given != sorted(set(given)):
            raise ValueError(f"bounds must be finite, with low below high, not {self.bounds}")


@contextmanager
def named_errors(subject: str) -> Iterator[None]:
    """Say which file of the settings a reader's error is about."""
    try:
        yield
    except (ValueError, OSError) as error:
        raise ValueError(f"{subject}: {getattr(error, 'strerror', None) or error}") from error


def describe(value: Any) -> Any:
    """A JSON value that is the same in every process, and differs when `value` does."""
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, tuple | list):
        return [describe(item) for item in value]
    if isinstance(value, dict):
        return {str(name): describe(item) for name, item in value.items()}
    if isinstance(value, torch.Tensor):
        value = value.detach().to("cpu", torch.float64).numpy()
    if isinstance(value, np.ndarray):
        content = value.astype(np.float64).tobytes()  # the same for an array as for a tensor
        return {"shape": list(value.shape), "digest": digest(content)}
    if isinstance(value, torch.nn.Module):
        constants = {
            name: item
            for name, item in vars(value).items()
            if isinstance(item, int | float | str) and name != "training" and name[0] != "_"
        }
        state = repr([str(value), describe(dict(value.state_dict()))])
        return {"name": type(value).__name__, **constants, "digest": digest(state.encode())}
    if dataclasses.is_dataclass(value):
        fields = {
            field.name: getattr(value, field.name)
            for field in dataclasses.fields(value)
            if field.repr or getattr(value, field.name) != field.default  # as older reports have it
        }
        return {"name": type(value).__name__, **describe(fields)}
    return getattr(value, "__qualname__", type(value).__name__)


def digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]
