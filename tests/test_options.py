import dataclasses

import numpy as np
import pytest

from dissd import InputError
from dissd.cli import model
from dissd.protocol.options import Options


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"loss": "probit"}, "--loss must be one of linear"),
        ({"los": "huber"}, "did you mean 'loss'"),
        ({"steps": 3}, "--steps applies only with --method paper"),
        ({"delta": 1.0}, "--delta applies only with --loss huber"),
        ({"loss": "huber", "delta": float("nan")}, "--delta must be a positive number"),
        ({"loss": "quantile"}, "needs its level"),
        ({"confidence": 95}, "--confidence must be"),
        ({"keep": [3]}, "--keep must be a list of names"),
        ({"by_site": "yes"}, "--by-site must be true or false"),
        ({"outcome": "y", "formula": "y ~ x"}, "not both"),
    ],
)
def test_a_bad_option_is_named(values, message):
    with pytest.raises(InputError, match=message):
        Options.from_mapping(values)


def test_options_survive_json():
    options = Options(loss="huber", delta=np.float32(2), keep="age", max_rounds=np.int64(7))
    assert Options.from_mapping(options.to_json()) == options
    assert (options.keep, type(options.max_rounds)) == (("age",), int)


def test_the_command_line_offers_every_option():
    assert set(model._OPTIONS) == {field.name for field in dataclasses.fields(Options)}
