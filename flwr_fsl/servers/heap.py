"""Settings of glibc's allocator, for the processes that a simulation starts.

Megabytes of envelopes come and go in every exchange. By default glibc gives large buffers back to
the system, so the next exchange pays a fault for each page. And it keeps a heap for each of many
threads, each of which grows to the most that it ever held. Other allocators ignore these settings.
"""

from collections.abc import Mapping

_SETTINGS = {
    "MALLOC_ARENA_MAX": "1",
    # Buffers below this size come from the heap. It is the most that glibc allows.
    "MALLOC_MMAP_THRESHOLD_": str(32 * 2**20),
    # The heap keeps so many free bytes at its end for the next exchange.
    "MALLOC_TRIM_THRESHOLD_": str(256 * 2**20),
}


def with_reused_heap(environment: Mapping[str, str]) -> dict[str, str]:
    """The environment with these settings. Any that it has already stay as they are."""
    return {**_SETTINGS, **environment}
