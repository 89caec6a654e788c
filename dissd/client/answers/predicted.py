"""A fit's predictions as a column of a site's rows. They never leave, and are never written."""

import hashlib
from dataclasses import replace
from typing import Any

import numpy as np

from dissd.client.answers.rows import Scaled, scaled_rows
from dissd.client.site import Site
from dissd.data.design.rows import Rows
from dissd.numerics.matrix.matrix import Matrix
from dissd.protocol.messages import MalformedError
from dissd.protocol.queries.model import ScaledQuery
from dissd.protocol.queries.path import FOLDS
from dissd.support.types import Floats, Ints


def folds_of(site: Site, query: ScaledQuery[Any]) -> Ints:
    """Each labelled row's fold, which it shares with its patient's other rows."""
    key = query.scaling_key, site.secret
    return site.remember("folds", key, lambda: folds(scaled_rows(site, query), site.secret))


def folds(rows: Scaled, secret: bytes) -> Ints:
    """They follow from a patient's values and the site's secret, and not from the rows' order."""
    rng = np.random.default_rng(int.from_bytes(hashlib.sha256(b"folds" + secret).digest()))
    marks = (
        rows.x.right_product(rng.normal(size=(rows.x.shape[1], 1)))[:, 0] + rng.normal() * rows.y
    )
    patient = np.arange(len(marks)) if rows.clusters is None else rows.clusters
    marks = np.round(1e8 * np.bincount(patient, marks) / np.bincount(patient)).astype(np.int64)
    # Patients with the same values are dealt out in turn.
    order = np.argsort(marks, kind="stable")
    marks[order] += np.arange(len(marks)) - np.searchsorted(marks[order], marks[order])
    return np.asarray(marks[patient] % FOLDS)


def predictors(x: Matrix, terms: Ints, betas: Floats) -> Floats:
    """Rows by models: the linear predictors, for any number of terms."""
    if betas.shape[1:] != terms.shape or ((terms < 0) | (terms >= x.shape[1])).any():
        raise MalformedError("its coefficients are not those of its terms")
    whole = np.zeros((x.shape[1], len(betas)))
    whole[terms] = betas.T
    return x.right_product(whole)


def predicted(site: Site, query: ScaledQuery[Any], x: Matrix, terms: Ints, betas: Floats) -> Floats:
    """One model's linear predictor. With a model for each fold, that of the row's own fold."""
    if len(betas) not in (1, FOLDS):
        raise MalformedError("it holds neither one model nor one for each fold")
    each = predictors(x, terms, betas)
    return each[:, 0] if len(betas) == 1 else each[np.arange(len(each)), folds_of(site, query)]


def of_own_fold(site: Site, query: ScaledQuery[Any], values: Floats) -> Floats:
    """One model's value; or for each row, that of the model which left its fold out."""
    return values if len(values) == 1 else np.asarray(values[folds_of(site, query)])


def arm_of(rows: Rows) -> Floats:
    """1 for a treated row. The treatment is the design's first term."""
    arm = np.asarray(rows.x[:, :1]).ravel()
    if len(arm) != len(rows.y) or ((arm != 0) & (arm != 1)).any():
        raise MalformedError("its design's first term is not a treatment of two arms")
    return arm


def with_offset(site: Site, query: ScaledQuery[Any], rows: Scaled) -> Scaled:
    """The rows with the offset that the request gives, or with their treatment as the outcome."""
    if query.propensity:
        rows = Scaled(rows.x, arm_of(site.rows(query.design)), 0.0, rows.weights, rows.clusters)
    if query.offset_terms is None or query.offset_betas is None:
        return rows
    offset = predicted(site, query, rows.x, query.offset_terms, query.offset_betas)
    return replace(rows, offset=rows.offset + offset)
