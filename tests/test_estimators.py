import numpy as np
import pytest
import sklearn
from helpers import assert_matches, clinic, pooled_fit
from sklearn.compose import make_column_transformer
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.model_selection import GridSearchCV, LeaveOneGroupOut, cross_validate
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

import dissd
from dissd import DISSDClassifier, DISSDRegressor
from dissd.data.synthetic import chart_study


@pytest.mark.filterwarnings("ignore::dissd.FitWarning")
@parametrize_with_checks(
    [DISSDClassifier(), *(DISSDRegressor(loss=loss) for loss in ("linear", "huber", "poisson"))],
    expected_failed_checks=lambda _: {
        f"check_sample_weight_equivalence_on_{kind}_data": "sampling weights are not repeated rows"
        for kind in ("dense", "sparse")
    },
)
def test_the_checks_of_scikit_learn(estimator, check):
    check(estimator)


@pytest.mark.parametrize("loss", ["linear", "poisson", "logistic"])
def test_an_estimator_is_the_pooled_fit_under_the_columns_names(loss):
    frame = clinic(loss)
    X, reference = frame[["age", "dose"]], pooled_fit(frame, "y ~ age + dose", loss)
    if loss == "logistic":
        labels = frame.y.map({0: "alive", 1: "dead"})
        model = DISSDClassifier(se="hc0").fit(X, labels, sites=frame.site)
        predicted = model.predict_proba(X)[:, 1]
        assert model.predict(X).tolist() == np.where(predicted > 0.5, "dead", "alive").tolist()
    else:
        model = DISSDRegressor(loss=loss, se="hc0").fit(X, frame.y, sites=frame.site)
        predicted = model.predict(X)
    assert_matches(model.result_.table, reference)
    assert predicted == pytest.approx(reference.predict(frame).to_numpy(), abs=1e-7)
    rows = {site["name"]: site["rows"] for site in model.result_.to_dict()["sites"]}
    assert rows == frame.site.value_counts().to_dict()


def test_a_sparse_fit_in_a_pipeline_with_unlabelled_rows():
    rng = np.random.default_rng(0)
    X, pool = 50 + 10 * rng.normal(size=(2, 240, 300))
    y = 0.2 * X[:, 3] - 0.1 * X[:, 7] + rng.normal(size=240)
    with sklearn.config_context(enable_metadata_routing=True):
        model = DISSDRegressor(keep=["x0"]).set_fit_request(sites=True, X_unlabelled=True)
        steps = [("scale", StandardScaler()), ("model", model)]
        pipeline = Pipeline(steps, transform_input=["X_unlabelled"])
        pipeline.fit(X, y, sites=np.arange(240) % 4, X_unlabelled=pool)
    assert np.flatnonzero(model.coef_).tolist() == [0, 3, 7]
    assert model.result_.settings["pool"]["rows"] == 240 + 60
    assert pipeline.score(pool, 0.2 * pool[:, 3] - 0.1 * pool[:, 7]) > 0.98


@pytest.mark.parametrize("loss", ["linear", "logistic"])
def test_leaving_each_site_out_with_metadata_routing(loss):
    frame = clinic(loss)
    ours, theirs = DISSDRegressor(), LinearRegression()
    if loss == "logistic":
        ours, theirs = DISSDClassifier(), LogisticRegression(C=np.inf, solver="newton-cholesky")
    columns = make_column_transformer(
        (OneHotEncoder(drop="first"), ["ward"]), (StandardScaler(), ["age", "dose"])
    )
    scoring = "r2" if loss == "linear" else "neg_log_loss"
    common = {"cv": LeaveOneGroupOut(), "scoring": scoring, "error_score": "raise"}
    with sklearn.config_context(enable_metadata_routing=True):
        pipeline = make_pipeline(columns, ours.set_fit_request(sites=True))
        params = {"groups": frame.site, "sites": frame.site}
        found = cross_validate(
            pipeline, frame, frame.y, params=params, return_estimator=True, **common
        )
    expected = cross_validate(
        make_pipeline(columns, theirs), frame, frame.y, groups=frame.site, **common
    )
    assert found["test_score"] == pytest.approx(expected["test_score"], abs=1e-4)
    fitted = [fold[-1].result_.to_dict()["sites"] for fold in found["estimator"]]
    assert [[site["name"] for site in sites] for sites in fitted] == [
        ["south", "west"],
        ["north", "west"],
        ["north", "south"],
    ]


def test_a_grid_search_prefers_a_robust_loss_under_outliers():
    frame = clinic()
    frame.loc[::15, "y"] += 300
    search = GridSearchCV(
        DISSDRegressor(),
        {"loss": ["linear", "huber"]},
        cv=LeaveOneGroupOut(),
        scoring="neg_median_absolute_error",
    )
    search.fit(frame[["age", "dose"]], frame.y, groups=frame.site, sites=frame.site)
    assert search.best_params_ == {"loss": "huber"}


def test_separated_classes_are_told_apart_with_a_warning_and_no_intervals():
    X = np.random.default_rng(0).normal(size=(80, 2))
    y = X[:, 0] + X[:, 1] > 0
    with pytest.warns(dissd.FitWarning, match="separated.*last iterate"):
        model = DISSDClassifier().fit(X, y)
    assert model.score(X, y) == 1
    assert model.result_.table.estimate.isna().all()


@pytest.mark.parametrize("loss", ["linear", "median"])
def test_an_outcome_without_noise_has_coefficients_and_no_intervals(loss):
    X = np.random.default_rng(0).normal(size=(80, 2))
    with pytest.warns(dissd.FitWarning, match="exact function"):
        model = DISSDRegressor(loss=loss).fit(X, 3 + 2 * X[:, 0])
    assert [model.intercept_, *model.coef_] == pytest.approx([3, 2, 0], abs=1e-8)
    assert model.result_ is None


def test_other_fits_without_an_answer_raise():
    frame = clinic("logistic")
    X = frame[["age", "dose"]]
    with pytest.raises(dissd.NoAnswerError, match="max_rounds"):
        DISSDClassifier(max_rounds=1).fit(X, frame.y)
    with pytest.raises(dissd.NoAnswerError, match="tied"):
        DISSDRegressor(loss="median").fit(X, np.where(frame.index % 5, 0, frame.age))


@pytest.mark.parametrize(
    ("sites", "message"), [(["a"] * 5, "shape of sites"), (["a"] * 599 + [None], "missing label")]
)
def test_faulty_sites(sites, message):
    frame = clinic()
    with pytest.raises(dissd.InputError, match=message):
        DISSDRegressor().fit(frame[["age"]], frame.y, sites=sites)


@pytest.mark.parametrize("named", [False, True])
@pytest.mark.parametrize("loss", ["linear", "huber", "median", "poisson", "logistic"])
def test_sample_weight_is_the_option_weights(loss, named):
    frame = clinic(loss).assign(w=np.linspace(0, 3, 600))
    X = frame[["age", "dose"]] if named else frame[["age", "dose"]].to_numpy()
    model = DISSDClassifier() if loss == "logistic" else DISSDRegressor(loss=loss)
    model.fit(X, frame.y, sites=frame.site, sample_weight=frame.w)
    expected = dissd.fit(
        frame, site_column="site", formula="y ~ age + dose", loss=loss, weights="w"
    )
    for column in ("estimate", "se"):
        assert model.result_.table[column].tolist() == pytest.approx(
            expected.table[column].tolist()
        )
    assert len(model.predict(X)) == 600


@pytest.mark.parametrize("as_arrays", [False, True])
@pytest.mark.parametrize("loss", ["linear", "logistic"])
def test_an_estimator_takes_proxies_beside_its_columns(loss, as_arrays):
    study = chart_study(np.random.default_rng(0), rows=1500, x=7, loss=loss, shares=(0.2, 0.2))
    frame, names = study.frame.assign(w=np.arange(1500) % 2 + 1.0), list(study.truth)[1:]
    options = {"proxy": ["codes", "notes"], "labelled_by": "coded", "weights": "w"}
    expected = dissd.fit(frame, site_column="site", formula=study.formula, loss=loss, **options)
    X, proxy = (
        frame[own].to_numpy() if as_arrays else frame[own] for own in (names, options["proxy"])
    )
    model, y = DISSDRegressor(), frame.y
    if loss == "logistic":
        model, y = DISSDClassifier(), frame.y.map({0: "alive", 1: "dead"})
    given = {"sites": frame.site, "labelled_by": frame.coded, "sample_weight": frame.w}
    model.fit(X, y, proxy=proxy, **given)
    assert model.result_.table.se.to_numpy() == pytest.approx(expected.table.se.to_numpy())
    assert model.coef_.ravel() == pytest.approx(expected.coefficients[1:])
    assert len(model.predict(X)) == 1500
    with pytest.raises(dissd.InputError, match="give its values, one for each row"):
        model.fit(X, y, proxy="codes")
