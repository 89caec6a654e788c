"""The model families, one to a file. The rest of dissd asks a family, and never for its name."""

import dataclasses

from dissd.families.cox import CoxFamily
from dissd.families.family import Family, Widths
from dissd.families.huber import Huber, HuberFamily
from dissd.families.linear import Linear, LinearFamily
from dissd.families.logistic import Logistic, LogisticFamily
from dissd.families.loss import LinkedLoss, Loss
from dissd.families.negative_binomial import NegativeBinomialFamily
from dissd.families.poisson import Poisson, PoissonFamily
from dissd.families.quantile import MedianFamily, Quantile, QuantileFamily
from dissd.support.errors import refuse_unknown
from dissd.support.types import Json

__all__ = [
    "FAMILIES",
    "Family",
    "Huber",
    "Linear",
    "LinkedLoss",
    "Logistic",
    "Loss",
    "Poisson",
    "Quantile",
    "Widths",
    "load_loss",
    "register",
]

FAMILIES: dict[str, Family] = {}
"""By the name that `--loss` takes."""


def register(*families: Family) -> None:
    for family in families:
        loss = family.loss_type
        if family.name in FAMILIES or _loss_types().get(loss.name, loss) is not loss:
            raise ValueError(f"the family '{family.name}' or its loss has a name that is taken")
        FAMILIES[family.name] = family


def load_loss(description: Json) -> Loss:
    """The loss that `Loss.to_json` described."""
    widths = {key: float(value) for key, value in description.items() if key != "name"}
    refuse_unknown([str(description.get("name"))], _loss_types(), "loss function")
    kind = _loss_types()[description["name"]]
    refuse_unknown(widths, [field.name for field in dataclasses.fields(kind)], "loss setting")
    return kind(**widths)


def _loss_types() -> dict[str, type[Loss]]:
    return {family.loss_type.name: family.loss_type for family in FAMILIES.values()}


register(
    LinearFamily(),
    HuberFamily(),
    MedianFamily(),
    QuantileFamily(),
    LogisticFamily(),
    PoissonFamily(),
    NegativeBinomialFamily(),
    CoxFamily(),
)
