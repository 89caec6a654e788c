"""The losses, one to a file, behind the interface in `loss`."""

from dissd.families.huber import Huber
from dissd.families.linear import Linear
from dissd.families.logistic import Logistic
from dissd.families.loss import LinkedLoss, Loss
from dissd.families.poisson import Poisson
from dissd.families.quantile import Quantile
from dissd.support.types import Json

__all__ = ["Huber", "Linear", "LinkedLoss", "Logistic", "Loss", "Poisson", "Quantile", "load_loss"]

_BY_NAME: dict[str, type[Loss]] = {
    loss.name: loss for loss in (Linear, Huber, Quantile, Logistic, Poisson)
}


def load_loss(description: Json) -> Loss:
    """The loss that `Loss.to_json` described."""
    widths = {key: float(value) for key, value in description.items() if key != "name"}
    return _BY_NAME[description["name"]](**widths)
