import dataclasses
import re

import numpy as np
import pytest
from helpers import PROJECT, clinic

import dissd
from dissd import InputError
from dissd.cli.options import model
from dissd.protocol.options import Options
from dissd.support.notices import Code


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
    assert {*model._OPTIONS, "least_cell"} == {field.name for field in dataclasses.fields(Options)}


@pytest.mark.parametrize(
    ("options", "idle"),
    [
        ({"method": "paper", "max_rounds": 9}, ["--max-rounds"]),
        ({"method": "paper", "threshold": 0.1, "penalty": 0.1}, ["--threshold"]),
        ({"select": "all", "penalty": 0.0, "sharded": True}, ["--penalty", "--sharded"]),
        ({"master": "west"}, ["--master"]),
        ({"select": "sparse", "master": "west", "sharded": True}, ["--master"]),
        ({"select": "sparse", "penalty": 0.1, "sharded": True, "max_rounds": 9}, []),
    ],
)
def test_an_option_without_effect_is_named(options, idle):
    notices = dissd.fit(clinic(), site_column="site", outcome="y", **options).to_dict()["notices"]
    assert [n["text"].split()[0] for n in notices if n["code"] == "idle_option"] == idle


def test_the_docs_explain_every_notice():
    page = (PROJECT / "docs/reference/results.md").read_text()
    listed = re.findall(r"^\| `(\w+)` \|", page.partition("| Code |")[2].partition("\n\n")[0], re.M)
    assert listed == list(Code)
