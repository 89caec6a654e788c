"""Warnings in a result. Each has a code for programs, and a sentence for people."""

from collections.abc import Iterable
from enum import StrEnum, auto
from typing import NamedTuple


class Code(StrEnum):
    """docs/reference/results.md says what each means. A released code keeps its meaning."""

    # The data
    READING = auto()
    COLUMNS = auto()
    EMPTY_LEVEL = auto()
    LOST_ROWS = auto()
    IDLE_SITE = auto()
    NO_ESTIMATE = auto()
    POOL = auto()
    IDLE_OPTION = auto()
    SELECTION = auto()
    UNLABELLED = auto()
    PROXY = auto()

    # Intervals that may not hold
    FULL_WORKING_SET = auto()
    TOO_LITTLE_INFORMATION = auto()
    WEAK_EFFECTS = auto()
    MANY_EFFECTS = auto()
    IMBALANCE = auto()
    SITES_DIFFER = auto()
    CHOSEN_LABELS = auto()
    FEW_EVENTS = auto()
    PENALISED = auto()
    REPEATED_PATIENTS = auto()
    OVERDISPERSION = auto()
    SMALL_SITES = auto()
    TIED_OUTCOME = auto()
    FEW_CLUSTERS = auto()
    UNFINISHED_STEPS = auto()
    IMPUTATION = auto()
    UNSETTLED = auto()
    CUT_RESIDUALS = auto()

    BY_SITE = auto()
    SURVIVAL = auto()
    VALIDATION = auto()

    # No valid answer
    SEPARATED = auto()
    MAX_ROUNDS = auto()
    DIVERGED = auto()
    POOL_MISMATCH = auto()


class Notice(NamedTuple):
    code: Code
    text: str


def coded(code: Code, texts: Iterable[str]) -> list[Notice]:
    return [Notice(code, text) for text in texts]
