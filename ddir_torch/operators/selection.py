"""Which problems of a batch are being solved at the moment."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import torch
from torch import Tensor

from ..checks import axis_names, broadcasts_to


@dataclass(frozen=True)
class Selection:
    """The problems at `index` in the flattened `batch`. All selections share one `treats_alike`."""

    batch: tuple[int, ...]
    index: Tensor
    spatial_ndim: int = 2
    treats_alike: dict[int, bool] = field(default_factory=dict)

    @classmethod
    def all_of(cls, data: Tensor, spatial_ndim: int = 2) -> "Selection":
        """Every problem of data shaped (H, W) or (..., C, H, W), or with more spatial axes."""
        batch = tuple(data.shape[: -spatial_ndim - 1])
        return cls(batch, torch.arange(math.prod(batch), device=data.device), spatial_ndim)

    @property
    def total(self) -> int:
        return math.prod(self.batch)

    @property
    def needs_lockstep(self) -> bool:
        """Whether a model was found that must be called with the whole batch."""
        return not all(self.treats_alike.values())

    def take(self, name: str, values: Tensor) -> Tensor:
        """From values (..., C, H, W) that broadcast to the batch, (N or 1, C, H, W)."""
        flat = flatten_batch(name, values, self.batch, self.spatial_ndim)
        return flat if len(flat) == 1 else flat[self.index.to(flat.device)]

    def batch_needed_by(self, model: Callable[..., Tensor], images: Tensor) -> torch.Size | None:
        """A model that cannot take a lone image has values for each problem, and needs them all."""
        if self.total == 1:
            return None
        if id(model) not in self.treats_alike:
            self.treats_alike[id(model)] = _accepts(model, images[:1])
        if self.treats_alike[id(model)]:
            return None
        flat = images.new_zeros(self.total, *images.shape[1:])
        is_flat = len(self.batch) == 1 or _accepts(model, flat)
        return flat.shape[:1] if is_flat else torch.Size(self.batch)

    def call_on(self, batch: torch.Size, function: Callable[..., Tensor], *parts: Tensor) -> Tensor:
        """Call it on the whole batch, with zeros for the problems that are not selected."""
        out = function(*(self.spread_over(batch, part) for part in parts))
        return out.flatten(0, len(batch) - 1)[self.index]

    def spread_over(self, batch: torch.Size, part: Tensor) -> Tensor:
        whole = part.new_zeros(self.total, *part.shape[1:]).index_copy(0, self.index, part)
        return whole.unflatten(0, batch)


def as_batch(images: Tensor, spatial_ndim: int = 2) -> Tensor:
    """(H, W) or (..., C, H, W) as (N, C, H, W), and likewise with other spatial axes."""
    return images.reshape(-1, *_problem_shape(images, spatial_ndim))


def flatten_batch(
    name: str, values: Tensor, batch: tuple[int, ...], spatial_ndim: int = 2
) -> Tensor:
    """Values for each problem as (N, C, H, W), or values for all as (1, C, H, W)."""
    tail = _problem_shape(values, spatial_ndim)
    if values.numel() == math.prod(tail):
        return values.reshape(1, *tail)
    if not broadcasts_to(values.shape[: -len(tail)], batch):
        raise ValueError(
            f"{name} of shape {tuple(values.shape)} does not fit the batch shape {tuple(batch)}; "
            f"give one for all, or shape it (..., C or 1, {axis_names(spatial_ndim)}) with the "
            "batch's axes in front"
        )
    return values.expand(*batch, *tail).reshape(-1, *tail)


def _problem_shape(values: Tensor, spatial_ndim: int) -> tuple[int, ...]:
    return (*[1] * spatial_ndim, *values.shape)[-spatial_ndim - 1 :]


def _accepts(model: Callable[..., Tensor], images: Tensor) -> bool:
    try:
        with torch.no_grad():
            return model(images).shape[: 1 - images.ndim] == images.shape[:1]
    except Exception:  # a real fault is raised again by the call on the whole batch
        return False
