"""Two habits of Python's and C's memory management that cost a run seconds."""

import ctypes
import gc
import os
import platform
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

M_TRIM_THRESHOLD, M_TOP_PAD, M_MMAP_THRESHOLD, M_ARENA_MAX = -1, -2, -3, -8  # from glibc's malloc.h


@contextmanager
def importing() -> Iterator[None]:
    """Imports make millions of objects that all stay, and the garbage collector would search them again and again."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        if was_enabled:
            gc.enable()


@cache
def settle_worker() -> None:
    """A cluster's worker has imported us by its first call, and need not search those objects again either."""
    gc.freeze()
    reuse_freed_arrays()


@cache
def reuse_freed_arrays() -> None:
    """glibc hands each large array back to the kernel, which then has to clear its pages for the next one."""
    if platform.libc_ver()[0] == "glibc":
        mallopt = ctypes.CDLL(None).mallopt
        for setting, megabytes in ((M_MMAP_THRESHOLD, 32), (M_TRIM_THRESHOLD, 128), (M_TOP_PAD, 64)):
            mallopt(setting, megabytes << 20)
        # Each arena keeps its own, and there would be eight of them for every core.
        mallopt(M_ARENA_MAX, max((os.cpu_count() or 1) // 4, 1))
