"""What a fit minimises: its loss, and all else that a site needs in order to form the same sums."""

from dataclasses import dataclass, replace

from dissd.families import Loss
from dissd.imputation.equations import Equations
from dissd.protocol.queries.proxy.predictor import Predictor
from dissd.support.types import Floats, Ints, Json


@dataclass(frozen=True)
class Firth:
    """Firth's penalty, which sites form from each row's leverage on some terms."""

    terms: Ints
    beta: Floats
    """The coefficients at which the leverage is taken."""
    inverse: Floats
    """The terms' inverse Hessian at those coefficients."""


@dataclass(frozen=True)
class RandomIntercepts:
    sd: float
    """The intercepts' standard deviation, over the root of the dispersion."""
    dispersion: float
    """The variance of a linear model's noise, and 1 under a link."""


@dataclass(frozen=True)
class Predicted:
    """A fit's predictions as a column at the sites."""

    terms: Ints
    betas: Floats
    """One row of coefficients; or one for each fold, from the fit that left that fold out."""


@dataclass(frozen=True)
class Model:
    loss: Loss
    firth: Firth | None = None
    random: RandomIntercepts | None = None
    imputations: Equations | None = None
    offset: Predicted | None = None
    """The part of the predictor that is held fixed."""
    predictor: Predictor | None = None
    """With --proxy, the model whose corrected predictions stand in for the outcome."""

    def fields(self) -> Json:
        """The model as fields of a `FitQuery`."""
        fields: Json = {"loss": self.loss}
        if self.firth:
            fields |= {f"firth_{name}": value for name, value in vars(self.firth).items()}
        if self.offset:
            fields |= {"offset_terms": self.offset.terms, "offset_betas": self.offset.betas}
        if self.predictor:
            fields["predictor"] = self.predictor.packed()
        if self.random:
            fields |= {"site_sd": self.random.sd, "dispersion": self.random.dispersion}
        return fields | (self.imputations.fields if self.imputations else {})

    def unpenalised(self) -> "Model":
        return replace(self, firth=None)
