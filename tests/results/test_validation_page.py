"""A validation's section and its own page, in a real browser."""

import pytest
from helpers import clinic
from validating import MODEL, rows_of

import dissd
from tests.results.test_report import SCRIPT, browser, show  # noqa: F401


@pytest.mark.parametrize("loss", ["logistic", "linear"])
def test_the_plot_has_each_group_and_a_site_s_name_stays_text(show, loss):  # noqa: F811
    frame = clinic(loss).replace({"site": {"west": SCRIPT}})
    result = dissd.fit(frame, **MODEL, loss=loss, validate=True)
    if loss == "linear":
        result = dissd.validate(result, frame, site_column="site")
    overall, section = rows_of(result)[None], show(result).locator("#validation")
    assert section.locator("g.group").count() == len(overall["calibration"]) > 5
    assert SCRIPT in section.inner_text()
    assert f"{overall['calibration_slope']:.2f}" in section.inner_text()
    # A point lies above the diagonal just where more was observed than predicted.
    start = section.locator("path[stroke-dasharray]").get_attribute("d")[1:].partition("L")[0]
    for dot, point in zip(section.locator("circle").all(), overall["calibration"], strict=True):
        above = sum(map(float, start.split())) - sum(
            float(dot.get_attribute(k)) for k in ("cx", "cy")
        )
        assert abs(above) < 0.2 or (above > 0) == (point["observed"] > point["expected"])


def test_the_report_is_silent_unless_the_study_asked():
    assert "Validation" not in dissd.fit(clinic(), **MODEL).summary()
