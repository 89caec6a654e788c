"""Sizes beyond which input is refused. All lie well above real use."""

FILE_BYTES = 2 * 1024**3
COLUMNS = 50_000
LEVELS = 1_000
TERMS = 50_000
CELLS = 500_000_000
"""Rows times columns, in a table or a design matrix: 4 GB of float64."""

SHEET_CELLS = 60_000_000
"""A sheet's rows times its columns, without the empty ones."""

FORMULA_CHARACTERS = 1_000_000
EXPRESSION_CHARACTERS = 2_000
EXPRESSION_DEPTH = 20
INTERACTION_ORDER = 6
SPLINE_COLUMNS = 30
DEGREE = 6
LEARNED_TRANSFORMS = 200
DESIGN_CHARACTERS = 20_000_000
LARGEST_VALUE = 1e100
"""Beyond it, sums of squares could overflow."""
