"""One sparse regression with confidence intervals across hospitals, from sums alone.

The names in `__all__` are the public interface. They load on first use, so that the command line
starts quickly.
"""

import importlib
from typing import TYPE_CHECKING, Any

from dissd.support.errors import DissdError, FederationError, FitWarning, InputError, NoAnswerError
from dissd.support.offline import keep_flower_offline

if TYPE_CHECKING:
    from dissd.api import compare, describe, extract, fit, validate
    from dissd.client.own_app import client_app
    from dissd.estimators import DISSDClassifier, DISSDRegressor
    from dissd.numerics.scio.solver import scio
    from dissd.results.compare.comparison import Comparison
    from dissd.results.result import Result, load
    from dissd.results.table_one.table_one import TableOne
    from dissd.results.validation import Validation
    from dissd.strategy.strategy import DISSD

keep_flower_offline()

__version__ = "0.3.0"
__all__ = [
    "DISSD",
    "Comparison",
    "DISSDClassifier",
    "DISSDRegressor",
    "DissdError",
    "FederationError",
    "FitWarning",
    "InputError",
    "NoAnswerError",
    "Result",
    "TableOne",
    "Validation",
    "client_app",
    "compare",
    "describe",
    "extract",
    "fit",
    "load",
    "scio",
    "validate",
]

_HOMES = {
    "client_app": "dissd.client.own_app",
    "compare": "dissd.api",
    "Comparison": "dissd.results.compare.comparison",
    "DISSD": "dissd.strategy.strategy",
    "DISSDClassifier": "dissd.estimators",
    "DISSDRegressor": "dissd.estimators",
    "describe": "dissd.api",
    "extract": "dissd.api",
    "fit": "dissd.api",
    "load": "dissd.results.result",
    "Result": "dissd.results.result",
    "TableOne": "dissd.results.table_one.table_one",
    "validate": "dissd.api",
    "Validation": "dissd.results.validation",
    "scio": "dissd.numerics.scio.solver",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'dissd' has no attribute {name!r}")
    return getattr(importlib.import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return sorted([*__all__, "__version__"])
