"""How much to solve at once."""

from contextlib import suppress
from pathlib import Path

import psutil
import torch

# The solver's peak use for each value of image and data, with a margin.
BYTES_PER_VALUE = 256
# Larger batches are no faster, and an interruption would lose more.
_MOST_IN_A_BATCH = {"cpu": 2**22, "cuda": 2**26}
# Small problems stay in a CPU's cache if there are fewer, but the projector's vectors need 16.
_CACHED_VALUES, _LEAST_PROBLEMS, _MOST_PROBLEMS = 2**20, 16, 256
# A volume's tiles lose much to their overlaps, so they are as large as 4 or 16 GB allow.
_MOST_IN_A_VOLUME = {"cpu": 2**23, "cuda": 2**26}


class Budget:
    """The number of values (pixels × channels) that one call of the solver may take.

    `room` is what fits the memory. `planned` is the size of a volume's tiles: it does not follow
    the free memory, so that every rank, and a resumed run, cuts the same tiles.
    """

    def __init__(self, device: torch.device, gigabytes: float | None, ranks_on_host: int) -> None:
        if gigabytes is not None:
            allowed = gigabytes * 1e9
        elif device.type == "cuda":
            allowed = 0.8 * torch.cuda.mem_get_info(device)[0]
        else:
            allowed = 0.5 * free_host_memory() / ranks_on_host
        self.room = max(1, int(min(allowed / BYTES_PER_VALUE, 2**31)))
        self.planned = _MOST_IN_A_VOLUME[device.type] if gigabytes is None else self.room
        self._most = _MOST_IN_A_BATCH[device.type] if gigabytes is None else self.room
        self._is_cpu = device.type == "cpu"

    @property
    def values(self) -> int:
        """For a batch, or a picture's tile."""
        return min(self.room, self._most)

    def batch_size(self, values: int, together: int = 1) -> int:
        """How many problems of this size to solve at once: at least `together`, if they fit."""
        count = min(self.values // values, _MOST_PROBLEMS)
        if self._is_cpu:
            count = min(count, max(_CACHED_VALUES // values, _LEAST_PROBLEMS))
        return max(count, min(together, self.room // values), 1)

    def halve(self, failed_values: int) -> None:
        self.room = max(1, min(self.room, failed_values) // 2)


def is_out_of_memory(error: Exception) -> bool:
    # The CPU allocator and the FFT libraries raise plain RuntimeErrors.
    signs = ("can't allocate memory", "not enough memory", "out of memory", "alloc_failed")
    return isinstance(error, torch.OutOfMemoryError | MemoryError) or (
        isinstance(error, RuntimeError) and any(sign in str(error).lower() for sign in signs)
    )


def free_host_memory() -> int:
    """Free bytes, within the limit of a container or a Slurm job (cgroup v2)."""
    free = psutil.virtual_memory().available
    with suppress(OSError):
        group = Path(Path("/proc/self/cgroup").read_text().rpartition("::")[2].strip().lstrip("/"))
        for folder in (group, *group.parents):
            with suppress(OSError, ValueError):  # no limit at this level
                limit = int(Path("/sys/fs/cgroup", folder, "memory.max").read_text())
                free = min(free, limit - psutil.Process().memory_info().rss)
    return free
