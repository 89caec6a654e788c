"""Every permitted pair of options, from the fit to the stored files and back."""

import itertools

import numpy as np
import pytest
from helpers import clinic

import dissd
from dissd.protocol.combinations import REFUSED
from dissd.protocol.options import Options

CHOICES = [
    *(("loss", loss) for loss in ("huber", "median", "logistic", "poisson", "cox")),
    ("loss", "negative-binomial"),
    ("competing", "cause-specific"),
    ("competing", "fine-gray"),
    *(("select", mode) for mode in ("sparse", "grouped", "elastic-net")),
    *(("se", kind) for kind in ("hc0", "model", "cluster")),
    *dict.fromkeys(
        ("site_intercepts", "random_intercepts", "firth", "by_site", "validate"), True
    ).items(),
    ("weights", "w"),
    ("cluster", "patient"),
    ("impute", 3),
    ("proxy", "guess"),
    ("labelled_by", "ward"),
    ("exposure", "dose"),
    ("intercept", False),
    ("method", "paper"),
    ("least_cell", 3),
]


def permitted():
    for pair in itertools.combinations(CHOICES, 2):
        options = dict(pair)
        if "firth" in options:
            options.setdefault("loss", "logistic")
        if "competing" in options:
            options = {"loss": "cox", "event": "1"} | options
        left = "Surv(time, y)" if options.get("loss") == "cox" else "y"
        options["formula"] = f"{left} ~ age + dose + ward"
        try:
            Options(**options)
        except dissd.InputError as error:
            assert "applies only" in str(error) or str(error).endswith(tuple(REFUSED.values()))  # noqa: PT017
            continue
        if pair[0][0] != pair[1][0]:
            yield pytest.param(options, id="+".join(f"{k}={v}" for k, v in pair))


def study(options):
    loss = options.get("loss", "linear")
    frame = clinic(loss.replace("negative-binomial", "poisson"), rows=450)
    if loss == "negative-binomial":
        frame["y"] *= 1 + frame.index % 3
    if "competing" in options:
        frame["y"] *= 1 + (frame.index % 3 == 0)
    if options.get("method") == "paper":  # Its steps diverge on columns far from zero.
        frame[["age", "dose"]] -= frame[["age", "dose"]].mean()
    frame = frame.assign(w=np.arange(450) % 3 + 1.0, patient=np.arange(450))
    if options.keys() & {"proxy", "labelled_by"}:
        frame = frame.assign(guess=frame.y + np.sin(frame.index) / 2, y=frame.y[::2])
    if "impute" in options:
        frame.loc[np.random.default_rng(0).random(450) < 0.2, "age"] = np.nan
    return frame


def distance(first, second):
    """The largest difference in an estimate or an error, in standard errors."""
    assert first.table.estimate.isna().equals(second.table.estimate.isna())
    apart = (first.table[["estimate", "se"]] - second.table[["estimate", "se"]]).abs()
    return apart.div(first.table.se, axis=0).max().max()


@pytest.mark.filterwarnings("ignore:Gaps were imputed")
@pytest.mark.parametrize("options", list(permitted()))
def test_a_pair_from_the_fit_to_the_report(options, tmp_path):
    frame = study(options)
    result = dissd.fit(frame, site_column="site", **options)
    assert result.valid
    result.write(tmp_path)
    stored = dissd.load(tmp_path)
    assert stored.to_dict() == result.to_dict()
    assert "dose" in (tmp_path / "report.html").read_text(encoding="utf-8")

    where = {"site_column": "site"} if options.get("site_intercepts") else {}
    predicted = stored.predict(frame, **where)
    assert np.isfinite(predicted).all()
    np.testing.assert_array_equal(predicted, result.predict(frame, **where))
    if options.get("loss") == "cox":
        chances = stored.predict(frame, at=20)
        assert ((chances > 0) & (chances < 1)).all()
    assert dissd.validate(stored, frame, site_column="site").to_dict()["n"] == frame.y.count()

    # Imputations are drawn row by row, so other draws move an estimate by a part of its error.
    tolerance = 0.7 if "impute" in options else 1e-3
    shuffled = dissd.fit(frame.sample(frac=1, random_state=0), site_column="site", **options)
    assert distance(result, shuffled) < tolerance


@pytest.mark.parametrize("options", [p for p in permitted() if "cluster" in p.values[0]])
def test_copies_of_each_row_add_nothing_under_clusters(options):
    options = options | ({"impute": 30} if "impute" in options else {})
    if options.keys() & {"firth", "random_intercepts"}:
        pytest.skip("the copies outweigh a penalty or a prior, by its definition")
    options = options | ({"ties": "breslow"} if options.get("loss") == "cox" else {})
    frame = study(options)
    once, thrice = (
        dissd.fit(frame.loc[frame.index.repeat(n)], site_column="site", **options) for n in (1, 3)
    )
    # A robust loss's width and a proxy's ridge follow the row count, and imputations are draws.
    is_robust = Options(**options).is_robust
    moves = is_robust or options.keys() & {"proxy", "impute"}
    assert distance(once, thrice) < (0.3 if moves else 0.02)
    if not is_robust:
        tolerance = 0.1 if "impute" in options else 0.02
        np.testing.assert_allclose(thrice.table.se, once.table.se, rtol=tolerance)
