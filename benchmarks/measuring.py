"""What the benchmarks share: timing, and the machine that they ran on."""

import os
import platform
import time
from pathlib import Path


def timed(function, *arguments, repeats=3, clock=time.perf_counter, **options):
    """The shortest wall time of some calls, and the last result."""
    seconds = []
    for _ in range(repeats):
        start = clock()
        result = function(*arguments, **options)
        seconds.append(clock() - start)
    return min(seconds), result


def cpu_timed(function, *arguments, **options):
    """The same in processor time, which other work on the machine disturbs less."""
    return timed(function, *arguments, clock=time.process_time, **options)


def one_thread():
    """Call before NumPy is imported."""
    for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS"):
        os.environ[name] = "1"


def machine():
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    processor = names[0] if names else platform.processor()
    return f"{processor}, {os.cpu_count()} cores, Python {platform.python_version()}"
