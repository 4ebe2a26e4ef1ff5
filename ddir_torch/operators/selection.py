"""Which problems of a batch are being solved at the moment."""

import math
from dataclasses import dataclass, field

import torch
from torch import Tensor

from ..checks import broadcasts_to


@dataclass(frozen=True)
class Selection:
    """The problems at `index` in the flattened `batch`. All selections share one `treats_alike`."""

    batch: tuple[int, ...]
    index: Tensor
    treats_alike: dict[int, bool] = field(default_factory=dict)

    @classmethod
    def all_of(cls, data: Tensor) -> "Selection":
        """Every problem of data shaped (H, W) or (..., C, H, W)."""
        batch = tuple(data.shape[:-3])
        return cls(batch, torch.arange(math.prod(batch), device=data.device))

    @property
    def total(self) -> int:
        return math.prod(self.batch)

    def take(self, name: str, values: Tensor) -> Tensor:
        """From values (..., C, H, W) that broadcast to the batch, (N or 1, C, H, W)."""
        flat = flatten_batch(name, values, self.batch)
        return flat if len(flat) == 1 else flat[self.index.to(flat.device)]


def flatten_batch(name: str, values: Tensor, batch: tuple[int, ...]) -> Tensor:
    """Values for each problem as (N, C, H, W), or values for all as (1, C, H, W)."""
    tail = (1, *values.shape)[-3:]
    if values.numel() == math.prod(tail):
        return values.reshape(1, *tail)
    if not broadcasts_to(values.shape[:-3], batch):
        raise ValueError(
            f"{name} of shape {tuple(values.shape)} does not fit the batch shape {tuple(batch)}; "
            "give one for all, or shape it (..., C or 1, H, W) with the batch's axes in front"
        )
    return values.expand(*batch, *tail).reshape(-1, *tail)
