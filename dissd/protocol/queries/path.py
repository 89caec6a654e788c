"""The request of one round of the elastic net: many models' gradients, and no Hessian."""

from collections.abc import Mapping
from dataclasses import dataclass

from dissd.protocol.disclosure import Disclosure, Need
from dissd.protocol.messages import Answer, Shape
from dissd.protocol.queries.model import FitQuery
from dissd.protocol.query import Totals
from dissd.support.errors import RefusalError
from dissd.support.types import Floats, Ints

FOLDS = 5
NO_FOLD = -1


@dataclass(frozen=True)
class PathTotals(Totals):
    losses: Floats
    """For each model, the loss of the rows that it is fitted to, and that of all rows."""
    psi_squares: Floats
    """For each model, Σψ² over the rows that it is fitted to, and over all rows."""
    gradients: Floats
    diagonals: Floats
    """Σwx² of each term, under each model that leaves out no fold."""
    products: Floats
    """The Hessian under the first model, times each direction."""
    fold_rows: Floats


@dataclass(frozen=True, kw_only=True)
class Path(FitQuery[PathTotals]):
    """Every model and direction lies on its `terms`, so it shows no other Hessian column."""

    action = "train.path"
    disclosure = Disclosure(
        title="Gradients along a path",
        contents="for each model of an elastic net, with or without a fold: the loss, the summed "
        "squared residuals, the gradient and the Hessian's diagonal; the rows in each fold; and "
        "the Hessian times some directions, which also balance a kept term",
        sometimes_needs=(
            Need("estimates", "a net without one site", lambda query: bool(query.left_out)),
        ),
        hessian_terms=("terms",),
    )

    betas: Floats
    folds: Ints
    """The fold that each model leaves out, or `NO_FOLD`."""
    left_out: list[str] | None = None
    """In a validation, the sites that stand in place of the folds."""
    directions: Floats | None = None
    """None stands for each of the `terms` by itself."""

    @property
    def singles_out(self) -> bool:
        return bool(self.left_out)

    def sums(self) -> Mapping[str, Shape]:
        models, width = len(self.betas), self.term_count
        return {
            **dict.fromkeys(("losses", "psi_squares"), (models, 2)),
            "gradients": (models, width),
            "diagonals": (int((self.folds == NO_FOLD).sum()), width),
            "products": (len(self.terms if self.directions is None else self.directions), width),
            "fold_rows": (len(self.left_out or range(FOLDS)),),
        }

    def read(self, answer: Answer) -> PathTotals:
        if answer.refused:
            raise RefusalError("a site's policy")
        return PathTotals.from_sums(answer.totals)
