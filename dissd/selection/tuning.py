"""The tuned numbers of selection, chosen with those of `strategy/methods/default/tuning.py`."""

WEAK_CORRELATION = 0.1
"""The partial correlation that makes a neighbour."""
CHANCE_MARGIN = 0.5
"""A correlation must also pass the threshold by this much."""

LEAST_SHIFT = 1.0
"""A term is selected if leaving it out would move the fit by this much."""
COEFFICIENT_WEIGHT = 0.1
"""The weight of error in the coefficients, against error in the predictions."""
PRIOR_EFFECT = 4.0
"""The size of an effect before any has been seen."""
PRIOR_TERMS = 4
"""How many terms' worth of belief says that a neighbour is like any other term."""
