"""scikit-learn estimators, which fit through the same Strategy as `dissd.fit`."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy.sparse import hstack, issparse
from scipy.special import expit
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
from sklearn.utils.multiclass import check_classification_targets, type_of_target
from sklearn.utils.validation import _check_sample_weight, check_is_fitted, validate_data

from dissd.api import fit
from dissd.data.read.arrays import check_alignment
from dissd.data.tables.names import fold, label_of, numbered
from dissd.data.tables.storage import column_of
from dissd.families import FAMILIES
from dissd.results.result import Result, why_invalid
from dissd.support.errors import FitWarning, InputError, NoAnswerError
from dissd.support.types import AnyArray, Floats
from dissd.support.wording import counted

_TRACE = 1e-9
_EXACT = "y is an exact function of X, so there is no noise to give intervals, and result_ is None."
_SEPARATED = (
    "The classifier uses the last iterate: its probabilities are too extreme, its coefficients "
    "are not estimates, and result_ holds no intervals."
)


@dataclass(frozen=True)
class _Proxies:
    """They travel beside X, so a pipeline neither transforms them nor needs them to predict."""

    proxy: Any
    labelled_by: Any

    def __bool__(self) -> bool:
        return self.proxy is not None or self.labelled_by is not None

    def filled(self, y: Any) -> tuple[Any, Any]:
        """The outcome with some label in each gap, for scikit-learn's checks, and the gaps."""
        if not self or y is None:
            return y, False
        outcome = pd.Series(np.ravel(np.asarray(y, dtype=object)))
        if (gaps := outcome.isna().to_numpy()).all():
            raise InputError("y has no label, so nothing shows what the proxies mean")
        return np.array(outcome.mask(gaps, outcome[~gaps].iloc[0]).tolist()), gaps

    def columns(self, rows: int, taken: Sequence[str]) -> tuple[pd.DataFrame, dict[str, Any]]:
        """Their columns, under names that X lacks, and the options that name them."""
        parts, options = [], dict[str, Any]()
        for key, given in ((key, given) for key, given in vars(self).items() if given is not None):
            part = pd.DataFrame(given if np.ndim(given) else [given]).reset_index(drop=True)
            if len(part) != rows or (key == "labelled_by" and part.shape[1] != 1):
                raise InputError(
                    f"X has {counted(rows, 'row')}, but the shape of {key} is {np.shape(given)}; "
                    "give its values, one for each row"
                )
            names: list[str] = []
            for k, own in enumerate(part.columns):
                name = own if isinstance(own, str) else f"{key}{k}"
                while fold(name) in map(fold, taken):
                    name += "_"
                names, taken = [*names, name], [*taken, name]
            parts.append(part.set_axis(names, axis=1).infer_objects())
            options[key] = names if key == "proxy" else names[0]
        return pd.concat(parts, axis=1), options


class _Estimator(BaseEstimator):  # type: ignore[misc]
    coef_: Floats
    intercept_: float | Floats

    @property
    def _checks(self) -> dict[str, Any]:
        finite = "allow-nan" if self.impute else True
        return {"dtype": np.float64, "accept_sparse": "csr", "ensure_all_finite": finite}

    def _fit(
        self,
        X: Floats,
        y: Floats,
        sites: Any,
        X_unlabelled: Any,
        weights: Any,
        proxies: _Proxies,
        **fixed: Any,
    ) -> Result:
        options = self.get_params() | fixed
        options["intercept"] = options.pop("fit_intercept")
        if X_unlabelled is not None:
            pool = validate_data(self, X_unlabelled, reset=False, **self._checks)
            options["unlabelled"] = self._named(pool)
        if weights is not None:
            weights = _check_sample_weight(weights, X, ensure_non_negative=True)
            X = (
                hstack([X, weights[:, None]], "csr")
                if issparse(X)
                else np.column_stack([X, weights])
            )
            options["weights"] = self._weights_name()
        parts = {site: (self._named(X[rows]), y[rows]) for site, rows in _split(sites, len(y))}
        if proxies:
            taken = [
                *getattr(self, "feature_names_in_", numbered(X.shape[1])),
                self._weights_name(),
            ]
            columns, named = proxies.columns(len(y), taken)
            options |= named
            for site, rows in _split(sites, len(y)):
                terms = _frame(X[rows], [*taken[: self.n_features_in_], taken[-1]])
                parts[site] = terms.join(columns[rows].reset_index(drop=True)), y[rows]
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FitWarning)
            return fit(parts, **options)

    def _parts(self, coefficients: Floats) -> tuple[float, Floats]:
        """The intercept and the slopes."""
        first = int(bool(self.fit_intercept))
        if len(coefficients) != first + self.n_features_in_:
            raise InputError("some columns' names are empty or differ only in spaces; rename them")
        return float(coefficients[:first].sum()), coefficients[first:]

    def _named(self, X: Any) -> Any:
        names = getattr(self, "feature_names_in_", None)
        return X if names is None else _frame(X, [*names, self._weights_name()])

    def _weights_name(self) -> str:
        """The weights travel as one more column."""
        names = getattr(self, "feature_names_in_", None)
        name = f"x{self.n_features_in_}" if names is None else "sample_weight"
        while names is not None and name in names:
            name += "_"
        return name

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.input_tags.allow_nan = bool(self.impute)
        return tags

    def _linear(self, X: Any) -> Floats:
        check_is_fitted(self, "coef_")
        X = validate_data(self, X, reset=False, **self._checks)
        slopes = X @ self.coef_.ravel()
        if self.impute and self.result_ is not None and np.isnan(slopes).any():
            with warnings.catch_warnings(action="ignore", category=UserWarning):
                slopes = self.result_.predict(self._named(X), scale="slopes")
        return np.asarray(slopes + self.intercept_)


class DISSDRegressor(RegressorMixin, _Estimator):  # type: ignore[misc]
    """Sparse linear, Huber, quantile or Poisson regression across sites, with intervals.

    The parameters are the options of `dissd.fit`.

    Attributes:
        coef_: The sparse model's slopes, zero for a term that is not selected.
        intercept_: Its intercept.
        result_: The `dissd.Result`, whose `table` holds the debiased estimates and intervals.
            It is None, after a warning, if y has no noise.
    """

    def __init__(
        self,
        *,
        loss: str = "linear",
        quantile: float | None = None,
        delta: float | None = None,
        bandwidth: float | None = None,
        fit_intercept: bool = True,
        select: str = "auto",
        keep: Sequence[str] = (),
        impute: int | None = None,
        method: str = "default",
        penalty: float | None = None,
        max_rounds: int = 50,
        steps: int = 5,
        se: str = "robust",
        confidence: float = 0.95,
        adjust: str = "holm",
        runtime: str = "local",
    ) -> None:
        self.loss = loss
        self.quantile = quantile
        self.delta = delta
        self.bandwidth = bandwidth
        self.fit_intercept = fit_intercept
        self.select = select
        self.keep = keep
        self.impute = impute
        self.method = method
        self.penalty = penalty
        self.max_rounds = max_rounds
        self.steps = steps
        self.se = se
        self.confidence = confidence
        self.adjust = adjust
        self.runtime = runtime

    def fit(
        self,
        X: Any,
        y: Any,
        sites: Any = None,
        X_unlabelled: Any = None,
        sample_weight: Any = None,
        proxy: Any = None,
        labelled_by: Any = None,
    ) -> Self:
        """Fit to rows whose `sites` label says who holds them. Without it they are one site's.

        With `proxy` (columns) or `labelled_by` (strata), y is NaN or None in the unlabelled rows.
        """
        if self._outcome_kind() == "binary":
            raise InputError(f"for the {self.loss} loss, use DISSDClassifier")
        if self._outcome_kind() == "survival":
            raise InputError(f"the {self.loss} loss has no estimator; use dissd.fit with time=")
        proxies = _Proxies(proxy, labelled_by)
        _check_alignment(X, sites=sites, sample_weight=sample_weight, **vars(proxies))
        y, is_unlabelled = proxies.filled(y)
        X, y = validate_data(self, X, y, **self._checks, y_numeric=True, ensure_min_samples=2)
        y = np.where(is_unlabelled, np.nan, y.astype(np.float64))
        given = sites, X_unlabelled, sample_weight, proxies
        self.result_: Result | None
        try:
            result = self._fit(X, y, *given)
        except NoAnswerError:
            if proxies or (exact := self._exact_fit(X, y, *given)) is None:
                raise
            warnings.warn(_EXACT, FitWarning, stacklevel=2)
            self.result_, (self.intercept_, self.coef_) = None, exact
        else:
            if not result.valid:
                raise NoAnswerError(why_invalid(result))
            self.result_, (self.intercept_, self.coef_) = result, self._parts(result.coefficients)
        self._fitted_loss = self.loss
        return self

    def _exact_fit(self, X: Floats, y: Floats, *given: Any) -> tuple[float, Floats] | None:
        """If y is an exact function of X, every loss has that one answer, but no intervals.

        The Strategy refuses an outcome without noise, so it is given a trace of some.
        """
        trace = _TRACE * y.std()
        noisy = y + trace * np.random.default_rng(0).standard_normal(len(y))
        plain: dict[str, Any] = dict.fromkeys(("quantile", "delta", "bandwidth"))
        result = self._fit(X, noisy, *given, loss="linear", **plain)
        if not result.valid:
            return None
        intercept, slopes = self._parts(result.coefficients)
        return (
            (intercept, slopes) if np.abs(y - intercept - X @ slopes).max() < 10 * trace else None
        )

    def predict(self, X: Any) -> Floats:
        linear = self._linear(X)
        # An estimator that release 0.1.0 pickled has only its parameter.
        return FAMILIES[getattr(self, "_fitted_loss", self.loss)].response(linear)

    def _outcome_kind(self) -> str | None:
        family = FAMILIES.get(str(self.loss))
        return None if family is None else family.outcome_kind

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = self._outcome_kind() == "count"
        return tags


class DISSDClassifier(ClassifierMixin, _Estimator):  # type: ignore[misc]
    """Sparse logistic regression of two classes across sites, with intervals.

    The parameters are the options of `dissd.fit`. The event is `classes_[1]`.

    Attributes:
        classes_: The two labels, sorted.
        coef_: The sparse model's slopes, of shape (1, features).
        intercept_: Its intercept, of shape (1,).
        result_: The `dissd.Result`, whose `table` holds the debiased estimates and intervals.
    """

    def __init__(
        self,
        *,
        fit_intercept: bool = True,
        select: str = "auto",
        keep: Sequence[str] = (),
        impute: int | None = None,
        method: str = "default",
        penalty: float | None = None,
        max_rounds: int = 50,
        steps: int = 5,
        se: str = "robust",
        confidence: float = 0.95,
        adjust: str = "holm",
        runtime: str = "local",
    ) -> None:
        self.fit_intercept = fit_intercept
        self.select = select
        self.keep = keep
        self.impute = impute
        self.method = method
        self.penalty = penalty
        self.max_rounds = max_rounds
        self.steps = steps
        self.se = se
        self.confidence = confidence
        self.adjust = adjust
        self.runtime = runtime

    def fit(
        self,
        X: Any,
        y: Any,
        sites: Any = None,
        X_unlabelled: Any = None,
        sample_weight: Any = None,
        proxy: Any = None,
        labelled_by: Any = None,
    ) -> Self:
        """Fit to rows whose `sites` label says who holds them. Without it they are one site's.

        With `proxy` (columns) or `labelled_by` (strata), y is NaN or None in the unlabelled rows.
        """
        proxies = _Proxies(proxy, labelled_by)
        _check_alignment(X, sites=sites, sample_weight=sample_weight, **vars(proxies))
        y, is_unlabelled = proxies.filled(y)
        X, y = validate_data(self, X, y, **self._checks, ensure_min_samples=2)
        check_classification_targets(y)
        if type_of_target(y) != "binary":
            raise InputError("Only binary classification is supported; y has more classes")
        classes, events = np.unique(y, return_inverse=True)
        counts = np.bincount(events, _check_sample_weight(sample_weight, X))
        if np.count_nonzero(counts) < 2:
            raise InputError("y has only one class, so there is nothing to predict")
        y = np.where(is_unlabelled, np.nan, events)
        result = self._fit(X, y, sites, X_unlabelled, sample_weight, proxies, loss="logistic")
        if result.valid:
            intercept, slopes = self._parts(result.coefficients)
        elif result.status == "separated" and len(result.path):
            warnings.warn(f"{why_invalid(result)} {_SEPARATED}", FitWarning, stacklevel=2)
            intercept, slopes = self._parts(result.path.to_numpy()[-1])
        else:
            raise NoAnswerError(why_invalid(result))
        self.result_, self.classes_ = result, classes
        self.coef_, self.intercept_ = slopes[None, :], np.array([intercept])
        return self

    def decision_function(self, X: Any) -> Floats:
        """The log odds of `classes_[1]`."""
        return self._linear(X)

    def predict_proba(self, X: Any) -> Floats:
        log_odds = self._linear(X)
        return np.asarray(expit(np.column_stack([-log_odds, log_odds])))

    def predict(self, X: Any) -> AnyArray:
        is_event = self._linear(X) > 0
        return np.asarray(self.classes_[is_event.astype(int)])

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        return tags


def _frame(X: Any, names: Sequence[str]) -> pd.DataFrame:
    """The last name is that of the weights, if X holds them."""
    columns = list(names[: X.shape[1]])
    if issparse(X):  # A DataFrame of sparse columns has become this.
        by_column = X.tocsc()
        dense = (column_of(by_column, k) for k in range(X.shape[1]))
        cells = (pd.arrays.SparseArray(column, fill_value=0.0) for column in dense)
        return pd.DataFrame(dict(zip(columns, cells, strict=True)))
    return pd.DataFrame(X, columns=columns, copy=False)


def _check_alignment(X: Any, **others: Any) -> None:
    for name, values in others.items():
        check_alignment(X, values, name)


def _split(sites: Any, rows: int) -> list[tuple[str, Any]]:
    """Each site's name and rows."""
    if sites is None:
        return [("site0", slice(None))]
    labels = np.asarray(sites, dtype=object)
    if labels.shape != (rows,):
        raise InputError(f"X has {counted(rows, 'row')}, but the shape of sites is {labels.shape}")
    if pd.isna(labels).any():
        raise InputError("sites has a missing label; give every row a site")
    names = np.array([label_of(v) if isinstance(v, float) else str(v) for v in labels])
    return [(str(name), names == name) for name in np.unique(names)]
