"""Giving back the memory that only starting needed."""

import contextlib
import ctypes
import gc
import mmap
import re
import sys
from collections.abc import Iterator

# Of a file, and not writable.
_READ_ONLY = re.compile(r"(\w+)-(\w+) r-[-x]p \w+ \S+ [1-9]")


def shed_start_up() -> None:
    """Loading the libraries and checking the config touch much code that never runs again.

    The system reads such a page back if it is needed after all.
    """
    gc.collect()
    if sys.platform != "linux":
        return
    libc = ctypes.CDLL(None)
    with contextlib.suppress(OSError):
        for start, end in list(_clean_mappings()):
            libc.madvise(ctypes.c_void_p(start), ctypes.c_size_t(end - start), mmap.MADV_DONTNEED)
    if trim := getattr(libc, "malloc_trim", None):  # musl has none
        trim(0)


def _clean_mappings() -> Iterator[tuple[int, int]]:
    """Not those that the loader has patched before locking them: their changes would be lost."""
    with open("/proc/self/smaps", errors="replace") as file:
        mapping, is_changed = None, False
        for line in file:
            if line.startswith(("Anonymous:", "Swap:")):
                is_changed |= line.split()[1] != "0"
            elif line.startswith("VmFlags:"):  # the last of each entry
                if mapping and not is_changed:
                    yield int(mapping[1], 16), int(mapping[2], 16)
                mapping, is_changed = None, False
            else:
                mapping = mapping or _READ_ONLY.match(line)
