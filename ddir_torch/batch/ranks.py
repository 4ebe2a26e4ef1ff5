"""The processes that torchrun starts. They talk at the start and the end, never in between."""

import atexit
import functools
import os
from dataclasses import dataclass
from datetime import timedelta
from typing import Any

import torch
import torch.distributed as dist

# One rank may finish long before another. A rank that dies ends the wait by itself.
_PATIENCE = timedelta(days=14)


@dataclass(frozen=True)
class Ranks:
    rank: int = 0
    count: int = 1
    local_rank: int = 0
    local_count: int = 1

    @classmethod
    def from_environment(cls) -> "Ranks":
        if "RANK" not in os.environ or "MASTER_ADDR" not in os.environ:
            return cls()
        defaults = {"RANK": 0, "WORLD_SIZE": 1, "LOCAL_RANK": 0, "LOCAL_WORLD_SIZE": 1}
        return cls(*(int(os.environ.get(name, value)) for name, value in defaults.items()))

    def gather(self, value: Any) -> list[Any]:
        """Wait for every rank, and return all their values in rank order."""
        values = [value] * self.count
        if self.count > 1:
            try:
                dist.all_gather_object(values, value, group=_group())
            except RuntimeError as error:
                raise ConnectionError(
                    "lost contact with another rank; run the same command again to resume"
                ) from error
        return values

    def device(self, asked: str | torch.device | None) -> torch.device:
        """The device asked for or, by default, this rank's own GPU where there is one."""
        try:
            device = torch.device(asked or ("cuda" if torch.cuda.is_available() else "cpu"))
        except RuntimeError:
            raise ValueError(f"unknown device {asked!r}; use cpu, cuda or cuda:N") from None
        if device.type == "cpu":
            return device
        if device.type != "cuda":
            raise ValueError(f"the device {device} is not supported; use cpu, cuda or cuda:N")
        index = self.local_rank if device.index is None else device.index
        if index >= (present := torch.cuda.device_count()):
            raise ValueError(
                f"there is no cuda:{index}, as torch sees {present} GPU(s); "
                "use --device cpu, or at most one rank for each GPU"
            )
        return torch.device("cuda", index)


@functools.cache
def _group() -> Any:
    # Only small Python objects travel, so gloo serves GPU runs too.
    if dist.is_initialized():
        return dist.new_group(backend="gloo", timeout=_PATIENCE)
    dist.init_process_group("gloo", timeout=_PATIENCE)
    atexit.register(dist.destroy_process_group)
    return None
