"""A result as text, and as a page in a real browser."""

import math
import os
import re
import shutil
import warnings
import xml.etree.ElementTree as ElementTree

import numpy as np
import pytest
from helpers import clinic, pooled_fit
from hypothesis import given
from hypothesis import strategies as st

import dissd
from dissd.results.report import digits
from dissd.results.report.figures.axes import Axis

NO_NETWORK = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]
SCRIPT = "<script>document.title='run'</script>"
IMAGE = '"><img src=x onerror="document.title=\'run\'">'

# Text in a figure that leaves its frame, or runs into other text.
MISPLACED_TEXT = """() => [...document.querySelectorAll("svg")].flatMap(svg => {
    const frame = svg.getBoundingClientRect(), texts = [...svg.querySelectorAll("text")];
    const boxes = texts.map(text => text.getBoundingClientRect());
    const meet = (a, b) => a.left < b.right && b.left < a.right
        && a.top + 3 < b.bottom && b.top + 3 < a.bottom;
    return texts.filter((text, k) => boxes[k].left < frame.left - 1
        || boxes[k].right > frame.right + 1
        || boxes.some((other, j) => j != k && meet(boxes[k], other))).map(t => t.textContent);
})"""


def fit(frame, **options):
    options = options if "formula" in options else {"outcome": "y", **options}
    with warnings.catch_warnings(action="ignore", category=dissd.FitWarning):
        return dissd.fit(frame, site_column="site", **options)


@pytest.fixture(scope="module")
def browser():
    found = filter(None, map(shutil.which, ["chromium", "chromium-browser", "google-chrome"]))
    if (program := next(found, None)) is None:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("Chromium is not on the PATH")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=program, args=NO_NETWORK)
        yield browser
        browser.close()


@pytest.fixture
def show(browser, tmp_path):
    """Opens a result's report. Every page must be whole, quiet and free of overlaps."""
    page = browser.new_page(viewport={"width": 1100, "height": 900})
    fetched, said = [], []
    page.on("request", lambda request: fetched.append(request.url))
    page.on("console", lambda message: said.append(message.text))

    def show(result):
        report = result.write(tmp_path)[-1]
        page.goto(report.as_uri())
        assert (fetched, said) == ([report.as_uri()], [])
        assert page.evaluate(MISPLACED_TEXT) == []
        for width in (380, 1100):
            page.set_viewport_size({"width": width, "height": 900})
            assert page.evaluate("document.documentElement.scrollWidth") <= width
        return page

    yield show
    page.close()


def table(page, where):
    rows = page.locator(f"{where} tbody tr").all_inner_texts()
    return {cells[0]: cells[1:] for cells in (row.strip("\n").split("\t") for row in rows)}


def number(text):
    return float(text.replace("\u2212", "-").replace(",", ""))


def test_the_table_and_the_forest_plot_show_the_odds_ratios_of_statsmodels(show):
    frame = clinic("logistic")
    reference = pooled_fit(frame, "y ~ age + dose + ward", "logistic")
    expected = reference.conf_int().assign(estimate=reference.params)
    frame["y"] = frame.y.map({0: "well", 1: "ill"})
    page = show(fit(frame, loss="logistic", se="hc0", event="ill"))

    assert "The event is y = ill" in page.inner_text("header")
    rows = table(page, "#journal")
    assert rows["a"][:2] == ["1", "reference"]
    for label, term in {"b": "ward[T.b]", "c": "ward[T.c]", "age": "age", "dose": "dose"}.items():
        shown = [*rows[label][1].split(" to "), rows[label][0]]
        assert list(map(number, shown)) == pytest.approx(np.exp(expected.loc[term]), abs=0.0051)

    ticks = page.locator("#forest .tick").all()
    at = [math.log(number(tick.text_content())) for tick in ticks]
    scale = np.polyfit(at, [float(tick.get_attribute("x")) for tick in ticks], 1)
    lines = page.locator("#forest .line").all()
    for line, (_, row) in zip(lines, expected[1:].iterrows(), strict=True):
        box = line.locator(".interval").evaluate("e => [e.getBBox().x, e.getBBox().width]")
        drawn = [box[0], sum(box), float(line.locator("circle").get_attribute("cx"))]
        assert drawn == pytest.approx(np.polyval(scale, row), abs=0.3)

    with page.expect_download() as download:
        page.click("#forest .save")
    assert "ward: b vs a" in "".join(ElementTree.parse(download.value.path()).getroot().itertext())


def test_every_section_of_a_full_analysis(show):
    frame = clinic("poisson")
    frame.loc[frame.index[frame.site == "west"][:60], "dose"] = np.nan
    frame.loc[frame.index[frame.site == "north"][:7], "y"] = np.nan
    options = {"by_site": True, "site_intercepts": True, "test": ["ward"], "contrast": ["10*age"]}
    result = fit(frame, loss="poisson", confidence=0.9, adjust="bh", **options)
    page, record = show(result), result.to_dict()

    assert page.locator("#journal th").all_inner_texts()[1:3] == ["Rate ratio", "90% CI"]
    assert list(table(page, "#baselines")) == ["site[north]", "site[south]", "site[west]"]
    assert list(table(page, "#hypotheses")) == ["ward", "10*age"]
    assert page.locator("#sites .line").count() == 4 * (3 + 1)
    assert table(page, "#rows")["All sites"] == ["600", "533", "7", "60", "dose 60"]
    assert page.locator("#warnings li").all_inner_texts() == result.warnings != []
    assert page.locator("#convergence svg").last.locator("circle").count() == len(record["history"])
    sent = table(page, "#traffic")
    assert sent["west"][0] == digits.size(record["sites"][2]["bytes_sent"])
    assert sum(int(cells[0]) for cells in sent.values() if len(cells) == 4) == result.rounds
    methods = page.inner_text("#methods .prose")
    for fact in (
        "Poisson regression of 'y' to 533 rows from 3 sites",
        "its own intercept",
        "60 of 600 rows (10.0%)",
        "rate ratios with 90%",
        "Benjamini-Hochberg",
        "each site left out",
    ):
        assert fact in methods
    assert "secure" not in methods
    assert "DISSD" not in methods


def test_four_thousand_terms(show, tmp_path):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(150, 4000))
    y = 2 * X[:, 17] - 2 * X[:, 3210] + rng.normal(size=150)
    result = dissd.fit([(X[:75], y[:75]), (X[75:], y[75:])], loss="huber", keep=["x0"])
    page = show(result)

    assert {"x0", "x17", "x3210"} <= table(page, "#journal").keys()
    assert len(table(page, "#journal")) < 10
    crowd = page.get_attribute("#terms .crowd", "d").count("M")
    assert crowd + page.locator("#terms .dot").count() == 4000
    assert {"x17", "x3210"} <= set(page.locator("#terms .label").all_text_contents())
    assert (tmp_path / "report.html").stat().st_size < 300_000
    methods = page.inner_text("#methods .prose")
    for fact in ("4,000 candidate terms", "'x0' stayed", f"{result.settings['delta']:.3g}"):
        assert fact in methods
    assert len(result.summary().splitlines()) < 40


@pytest.fixture(scope="module")
def hostile():
    frame = clinic()
    frame["site"] = frame.site.map({"north": IMAGE, "south": "</svg>{{7*7}}", "west": "W" * 200})
    frame["ward"] = frame.ward.map({"a": "</table>", "b": "[red]$x$", "c": "\x1b[2J\u202e\uffff"})
    frame["copy"], frame["tiny"] = frame.age, 1e-10 * np.cos(frame.index)
    frame = frame.rename(columns={"age": SCRIPT, "dose": "m" * 300, "y": "</title><b>y"})
    return fit(frame, outcome="</title><b>y", by_site=True, site_intercepts=True)


def test_names_stay_text_on_the_page(show, hostile):
    page = show(hostile)
    assert page.title() == "Linear regression of </title><b>y"
    assert page.locator("script, img, h1 b").count() == 0
    assert {SCRIPT, "</table>", "[red]$x$"} <= table(page, "#journal").keys()
    assert {IMAGE, "</svg>{{7*7}}"} <= table(page, "#rows").keys()
    assert not re.search("[\x1b\u202e]", page.content())


def test_names_stay_text_in_a_notebook(browser, hostile):
    page = browser.new_page()
    page.set_content(f"<table><tr><td id=other>x</td></tr></table>{hostile._repr_html_()}")
    assert page.locator("script, img").count() == 0
    assert number(table(page, ".dissd table >> nth=0 >>")[SCRIPT][0]) == pytest.approx(
        hostile.table.estimate[SCRIPT], abs=1e-4
    )
    assert page.locator("#other").evaluate("e => getComputedStyle(e).textAlign") == "start"
    page.close()


def test_names_stay_text_in_the_terminal(hostile):
    text = hostile.summary()
    assert "\\x1b[2J\\u202e\\uffff" in text
    assert all(line.isprintable() and len(line) <= 100 for line in text.splitlines())


def test_a_result_without_an_answer_shows_the_cause_and_no_estimates(show):
    frame = clinic("logistic")
    result = fit(frame.assign(leak=2.5 * frame.y), loss="logistic")
    page = show(result)
    assert "'leak'" in page.inner_text("#failure")
    assert page.locator("#estimates, #forest, #terms").count() == 0
    assert "<table" not in result._repr_html_()


def test_a_deployment_whose_sites_withhold_their_own_figures(show):
    record = fit(clinic(), site_intercepts=True).to_dict()
    record["settings"] |= {"secure_sums": True, "runtime": "serve"}
    record["exchanges"].insert(0, {"action": "query.new", "purpose": "agreeing on keys"})
    for site in record["sites"]:
        site |= dict.fromkeys(("rows", "rows_used", "rows_unlabelled", "dropped"))
    del record["terms"][-3:], record["history"]
    result = dissd.Result(record)
    page = show(result)
    assert table(page, "#rows")["north"] == ["withheld"] * 4
    assert table(page, "#rows")["All sites"] == ["600", "600", "0", "0"]
    assert "Agreeing on keys" in table(page, "#traffic")
    assert re.search("secure aggregation.*kept its own rows", page.inner_text("#methods"))
    with pytest.raises(dissd.InputError, match=r"withheld.*--scale slopes"):
        result.predict(clinic(), sites="north")


def test_with_nothing_selected_the_strongest_terms_are_shown():
    rng = np.random.default_rng(0)
    result = dissd.fit([(rng.normal(size=(300, 60)), rng.normal(size=300))])
    slopes = result.table[1:]
    assert not slopes.selected.any()
    shown = re.findall(r"^(x\d+) \*", result.summary(), re.MULTILINE)
    assert shown == (slopes.estimate / slopes.se).abs().nlargest(10).index.tolist()


@given(
    z=st.floats(-1e3, 1e3),
    error=st.floats(1, 10),
    power=st.integers(-14, 14),
)
def test_rounding_stays_well_within_the_standard_error(z, error, power):
    error *= 10.0**power
    assert number(digits.number(z * error, error)) == pytest.approx(z * error, abs=0.06 * error)


@pytest.mark.parametrize(
    ("value", "text"), [(0.04996, "0.0499"), (0.05, "0.050"), (0, "<0.0001"), (1, ">0.99")]
)
def test_p_values(value, text):
    assert digits.p_value(value) == text


@given(low=st.floats(-1, 0), high=st.floats(0.01, 1), power=st.integers(-9, 2))
def test_a_tick_lies_where_its_label_says(low, high, power):
    axis = Axis.around(low * 10.0**power, high * 10.0**power, 0, 500)
    for tick in axis.ticks(8):
        assert axis.place(number(tick.label)) == pytest.approx(tick.at, abs=0.11)
    for tick in axis.ratio_ticks(8):
        written = tick.label.removeprefix("exp(").removesuffix(")")
        value = number(written) if written != tick.label else math.log(number(written))
        assert axis.place(value) == pytest.approx(tick.at, abs=0.11)
    assert min(len(axis.ticks(8)), len(axis.ratio_ticks(8))) >= 2


def test_a_factor_in_full_beside_site_intercepts_gives_ratios_not_baselines(tmp_path):
    model = {"formula": "y ~ 0 + ward + age", "loss": "logistic", "site_intercepts": True}
    dissd.fit(clinic("logistic"), site_column="site", **model).write(tmp_path)
    page = (tmp_path / "report.html").read_text()
    assert "ward: a vs c" in page
    assert "ward[a]" not in page.partition('id="baselines"')[2].partition("</table>")[0]


def test_poisson_on_a_binary_outcome_gives_risk_ratios():
    model = {"site_column": "site", "loss": "poisson"}
    assert "Risk ratio" in dissd.fit(clinic("logistic"), formula="y ~ age", **model).summary()
    assert "Rate ratio" in dissd.fit(clinic("poisson"), formula="y ~ age", **model).summary()
    with_time = dissd.fit(clinic("logistic"), formula="y ~ age + offset(log(dose))", **model)
    assert "Rate ratio" in with_time.summary()


def test_the_methods_say_how_unequal_the_sites_are(tmp_path):
    frame = clinic()
    sites = {
        "a": frame[:297],
        "b": frame[297:298],
        "c": frame[298:299],
        "d": frame[299:].assign(y=np.nan),
    }
    dissd.fit(sites, formula="y ~ age").write(tmp_path)
    assert "from 3 of 4 sites (297, 1 and 1 rows)" in (tmp_path / "report.html").read_text()


def test_survival_curves_have_their_numbers_at_risk_and_names_stay_text(show):
    frame = clinic("cox")
    frame["ward"] = frame.ward.replace({"c": "<b>intensive care, east wing</b>"})
    model = {"site_column": "site", "loss": "cox", "formula": "Surv(time, y) ~ age + ward"}
    page = show(dissd.fit(frame, exposure="ward", **model))
    lines = page.locator("#survival .line")
    at_start = [line.locator("text").nth(1).text_content() for line in lines.all()]
    assert at_start == [str(rows) for rows in frame.groupby("ward").size()]
    assert page.locator("#survival b").count() == 0
    assert page.locator("#proportional tbody tr").count() == 3
