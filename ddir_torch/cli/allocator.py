"""glibc's allocator, tuned for a process that is ours alone."""

import ctypes
import platform

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3  # from malloc.h
_LARGEST_REUSED_BLOCK = 2**25  # the most that glibc allows
_MOST_KEPT_FREE = 2**29


def keep_freed_memory() -> None:
    """Spare each step the page faults of fresh memory, which can double its time."""
    if platform.libc_ver()[0] == "glibc":
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_M_MMAP_THRESHOLD, _LARGEST_REUSED_BLOCK)
        mallopt(_M_TRIM_THRESHOLD, _MOST_KEPT_FREE)
