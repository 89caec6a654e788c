"""Refusing a problem that cannot fit in memory, before the operating system ends the process."""

from pathlib import Path

from dissd.support.errors import InputError

_ALWAYS_FITS = 200e6
_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def require_memory(needed: float, purpose: str, remedy: str) -> None:
    if needed > _ALWAYS_FITS and needed > (free := free_memory()):
        raise InputError(
            f"{purpose} needs about {needed / 1e9:.1f} GB more memory, but {free / 1e9:.1f} GB is "
            f"free; {remedy}"
        )


def free_memory() -> int:
    """Bytes that this process may still take, within its container's limit if it has one."""
    import psutil

    free = psutil.virtual_memory().available
    for path in map(Path, _CGROUP_LIMITS):
        try:
            free = min(free, int(path.read_text()) - psutil.Process().memory_info().rss)
        except (OSError, ValueError):  # No such limit, or the word "max".
            continue
    return max(int(free), 0)
