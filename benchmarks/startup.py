"""Time the command line's start beside the imports that it cannot avoid.

python benchmarks/startup.py
"""

import subprocess
import sys

from measuring import machine, timed

from dissd.support.offline import keep_flower_offline

DEPENDENCIES = (
    "flwr, numpy, scipy.sparse, scipy.special, sklearn, numba, pandas, formulaic, typer, rich"
)


def seconds(*arguments):
    command = [sys.executable, *arguments]
    return timed(subprocess.run, command, capture_output=True, check=True, repeats=9)[0]


if __name__ == "__main__":
    keep_flower_offline()
    print(machine())
    for command, imports in (("--help", "typer"), ("demo", DEPENDENCIES)):
        ours, floor = seconds("-m", "dissd", command), seconds("-c", f"import {imports}")
        print(
            f"dissd {command}: {ours:.3f} s, {ours / floor:.2f} times "
            f"`import {imports}` ({floor:.3f} s)"
        )
