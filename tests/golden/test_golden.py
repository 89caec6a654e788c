"""Golden masters: these numbers change only on purpose. fits.py says how to record them again."""

import json

import numpy as np
import pytest

from tests.golden.fits import FITS, STORE, pinned

STORED = json.loads(STORE.read_text())


@pytest.mark.parametrize("name", FITS)
def test_a_fit_is_as_it_was_recorded(name):
    found, stored = pinned(name), dict(STORED[name])
    numbers = found.pop("numbers")
    for key, values in stored.pop("numbers").items():
        np.testing.assert_allclose(
            *(np.array(v, float) for v in (numbers[key], values)), 1e-6, 1e-8, err_msg=key
        )
    assert found == stored
