"""Every reply that a site can send. What is not listed here never leaves a site with a policy."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Kind:
    contents: str
    needs: str | None = None
    """The permission without which the request is refused."""
    extras: str | None = None
    """The permission without which all but the sums is left out of the reply."""
    has_sums: bool = True


CATALOGUE = {
    "query.columns": Kind("the names and kinds of its columns", "names", "names", False),
    "query.levels": Kind("the level names of its categories", "names", "names", False),
    "query.learn": Kind("sums and cumulative counts, for centring and for spline knots"),
    "query.describe": Kind(
        "counts of rows and levels, sums and squares of each column, and its policy's limits",
        extras="counts",
    ),
    "query.precision": Kind(
        "rows of the precision matrix of its covariates", "precision", "precision", False
    ),
    "train.step": Kind("the loss, the gradient and the Hessian columns of the working set"),
    "query.local_start": Kind("its own penalised fit", "local_start", "local_start", False),
    "train.proximal": Kind("the loss and the gradient"),
    "query.scale": Kind("smooth counts of residuals by size, and the noise"),
    "train.paper_step": Kind("the gradient and the summed curvature"),
    "query.intervals": Kind(
        "for each term, a score, a curvature and a variance", extras="estimates"
    ),
    "query.own_fit": Kind("its own estimates and standard errors", "estimates", "estimates", False),
    "query.leave_out": Kind("gradients and Hessians for the fits without one site", "estimates"),
}
