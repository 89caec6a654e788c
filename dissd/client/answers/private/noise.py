"""Exact discrete Gaussian noise, from OpenDP. It takes its randomness from no seed of ours."""

import importlib.util
import math

import numpy as np

from dissd.numerics import zcdp
from dissd.protocol.queries.private import GRID
from dissd.support.errors import InputError
from dissd.support.types import Ints


def require_sampler() -> None:
    if importlib.util.find_spec("opendp") is None:
        raise InputError(
            "--private needs OpenDP; install dissd with the extra 'privacy', as in "
            "pip install '.[privacy]'"
        )
    importlib.import_module("opendp.measurements")  # Now, so that no reply waits for it.


def share_of_noise(cost: int, honest_sites: int) -> float:
    """One site's scale on the grid, rounded up. The honest sites' variances add up to the whole."""
    return GRID * math.sqrt(zcdp.noise_variance(cost) / honest_sites) * (1 + 1e-12)


def with_noise(sums: Ints, scale: float) -> Ints:
    from opendp.domains import atom_domain, vector_domain
    from opendp.measurements import make_gaussian
    from opendp.metrics import l2_distance
    from opendp.mod import enable_features

    enable_features("contrib")
    gaussian = make_gaussian(vector_domain(atom_domain(T="i64")), l2_distance(T="f64"), scale)
    return np.array(gaussian(sums), np.int64)
