"""The default method's tuned numbers.

docs/evidence/accuracy.md shows what the working set's rules buy.
They were chosen on seeds below 10,000 of the calibration study. Steps and scores are in standard
errors.
"""

# ---- When the rounds stop

LONG_LAST_STEP = 3.0
"""The longest last step of a sparse fit, where the loss is close to its quadratic model."""
LAST_STEP_GROWTH = 0.3
"""Below that, the last step may be this times the fourth root of the rows."""
EXACT_STEP_GROWTH = 0.15
"""A quadratic loss's last step may be this times the square root of the rows."""
NEGLIGIBLE_STEP = 1e-6
"""A fit of all terms does not wait for a step that is forecast to be this short."""
SHORT_LAST_STEP = 0.1
"""Where a term may be running to infinity."""
RUNAWAY_VARIANCE = 1.7
"""A term may be doing so if a step multiplies its variance by this. Separation gives e."""
SEPARATED_STEP = 0.01
"""A step this short, along which the Hessian still flattens, is separation."""
MOST_FLIPS = 4
"""A term that has entered or left the model so often stays in it."""
STEP_BACK = (0.1, 0.5)
"""The least and the most that is kept of a step that raised the loss."""
REFUSED_STEPS, RUNAWAY_SLOPE = 4, 20.0
"""So many steps in a row that raise the loss from so large a slope are separation."""
COMPLETE_SEPARATION = 1e-2
"""With a summed loss below this, every row is predicted perfectly."""

# ---- Firth's penalty and random intercepts

FIRTH_STEPS, FIRTH_PATIENCE = (1e-5, 5e-3), 25
"""The last step of a fit of all terms with --firth, before and after so many rounds. Terms that
share a few carriers trade their leverage, and settle slowly."""
LONG_RARE_STEP = 1.5
"""In log odds or log rates: a rare term's step is cut beyond this."""
RUNAWAY_STEP_ERROR = 0.1
"""Two steps in a row this near to one, in the same units, suggest separation."""
CHANGING_LOSS = 0.5
"""How far a step may raise the loss, when the loss itself changes between rounds."""
SETTLED_STEP = 2.0
"""The spread of the intercepts moves only once the coefficients' step is shorter than this."""
FIRST_SITE_SD, LEAST_SITE_SD = 0.5, 1e-5
NEAR_RATIO, NEWTON_REACH = 1.4, 1.2
"""The spread takes Newton's step unless MacKay's would multiply it by the first, or Newton's is
longer than the second times the spread."""

# ---- Robust losses

FAR_STEP = 5.0
"""While steps are longer than this, the majoriser stands in for the curvature."""
FAR_DRIFT = 0.4
"""It returns when the log of the residual scale moves by this much."""
RESCALING_DRIFT = {"sparse": 0.1, "all": 0.01}
"""The move in that log at which the loss gets new widths."""
LEAST_CURVATURE = 0.5
"""The least share of its expected curvature: no row of a rare column may lie near a robust fit."""

# ---- The working set

CANDIDATES_AT_ONCE = 16
"""Or as many as the working set already holds."""
ROOM_AT_ONCE = 4
"""Candidates take one part in this of the remaining room, since many only echo one effect."""
ROWS_PER_TERM = 6
"""Terms that are not candidates join only while each term has this many rows."""
STRONG_CORRELATION = 0.2
"""The partial correlation that makes a close neighbour."""
NEIGHBOURS_AT_ONCE = 4
"""For each term, in one round."""
NEIGHBOUR_SLACK = 3.0
"""Neighbours this near the closest one are as good as it."""
LARGE_SIZE, LARGE_SIZE_PER_TERM = 72, 4
"""Close neighbours join up to this working set, or so many for each term of the model."""
USUAL_SIZE, USUAL_SIZE_PER_TERM = 48, 3
"""Other neighbours and near misses join up to this size, or so many for each term of the model."""
FEW_NEAR_MISSES, MANY_NEAR_MISSES, MOST_NEAR_MISSES = 3, 10, 20
"""How many terms without an effect count as near misses: if all effects are strong, if not, and
for a family that hides weak effects."""
NEAR_MISS_TAIL = 0.16
"""With few terms, at most this share on each side counts."""
SEARCHING_ROUNDS = 3
"""After each of these first rounds, any newcomer is worth another round."""

# ---- Beyond the sparse model

ROWS_PER_LOG_TERMS = 12
"""With fewer rows than this times the log of the terms, the model is an elastic net."""
DENSITY_LEVEL, LEAST_MEAN_SQUARE = 0.001, 1.2
"""Effects are many if the unselected scores fail a test at the first, with this mean square."""
ROWS_FOR_ALL_TERMS, MOST_EXACT_TERMS = 10, 1000
"""All terms are then kept, with so many rows or events for each, and up to this many terms."""
COLLINEAR, FEW_TWINS = 1e4, 8
"""The variance inflation at which a term is all but made up by others, and how many such terms
a sparse fit can always hold."""
PATIENCE = 8
"""A sparse fit that takes more rounds than this is tested for many effects after each."""

# ---- Warnings

CLEAR_OF_THRESHOLD = 2.0
TOLERATED_BIAS = 0.4
"""It takes a 95% interval down to 93%."""

IMPUTED_STEP = 0.02
"""With imputation a fit of all terms ends at this step, far below the noise of the draws."""
