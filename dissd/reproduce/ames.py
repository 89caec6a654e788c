"""The Ames house sales (De Cock, 2011), prepared roughly as in the paper, which gives no recipe."""

import zlib
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from dissd.data.read.options import Reading
from dissd.data.read.sources import as_table
from dissd.data.tables.column import PROBLEMS, Column, Kind
from dissd.reproduce.draws import Draw, Sample, as_sites
from dissd.reproduce.plan import AMES_TERMS, AMES_TRAINING, AMES_UNLABELLED
from dissd.reproduce.runs import Setting
from dissd.support.errors import InputError
from dissd.support.types import Floats

SALES, OUTLIERS, COMPONENTS = 2930, 28, AMES_TERMS
TRAINING, UNLABELLED = AMES_TRAINING, max(AMES_UNLABELLED)
_OUTCOME, _IDENTIFIERS = "saleprice", ("order", "pid")
_CLASS = "mssubclass"
"""Its levels are written as numbers."""


@dataclass(frozen=True)
class Ames:
    x: Floats
    """Principal components, each of unit variance."""
    y: Floats
    """The standardised price."""
    name: str

    def split(self, setting: Setting, seed: int) -> tuple[Draw, Sample]:
        """One random partition, and the rivals' validation rows: the unlabelled, with labels."""
        order = np.random.default_rng(seed).permutation(len(self.y))
        training, spare, test = np.split(order, [TRAINING, TRAINING + UNLABELLED])
        unlabelled = self.x[spare[: setting.pool - setting.rows]]
        draw = Draw(
            as_sites(self.x[training], self.y[training], setting.sites),
            unlabelled if len(unlabelled) else None,
            test=(self.x[test], self.y[test]),
        )
        return draw, (self.x[spare], self.y[spare])


def load_ames(path: Path) -> Ames:
    table = as_table(path, Reading())
    titles = {"".join(filter(str.isalnum, title)).lower(): title for title in table.columns}
    columns = {name: table.column(title) for name, title in titles.items()}
    price = columns.pop(_OUTCOME, None)
    if price is None or len(table) != SALES:
        raise InputError(
            f"--ames '{path}' must hold De Cock's {SALES:,} sales and their SalePrice; "
            f"it has {len(table):,} rows" + (" and no such column" * (price is None))
        )
    if price.kind != Kind.NUMBER or price.missing.any() or np.ptp(price.values) == 0:
        raise InputError(
            f"--ames '{path}': SalePrice must hold each sale's price, as a plain number"
        )
    distance = np.abs(price.values - price.values.mean())
    kept = np.sort(np.argsort(distance, kind="stable")[:-OUTLIERS])
    blocks = [np.empty((len(kept), 0))]
    for name, column in columns.items():
        if name in _IDENTIFIERS:
            continue
        if column.kind in PROBLEMS and column.kind != Kind.UNCLEAR_GAP:
            raise InputError(
                f"--ames '{path}': column '{titles[name]}' is unclear, or mixes numbers with text"
            )
        blocks.append(_encoded(column.take(kept), is_class=name == _CLASS))
    x = np.hstack(blocks)
    x = _standardised(x[:, np.ptp(x, axis=0) > 0])
    if x.shape[1] < COMPONENTS:
        raise InputError(f"--ames '{path}' has too few columns for {COMPONENTS} components")
    left, _, right = np.linalg.svd(x, full_matrices=False)
    # The sign of a component is arbitrary, and would differ between linear algebra libraries.
    signs = np.sign(right[np.arange(len(right)), np.abs(right).argmax(axis=1)])
    summary = np.r_[np.sort(np.abs(x).mean(axis=0)).round(6), price.values]
    return Ames(
        _standardised((left * signs)[:, :COMPONENTS]),
        _standardised(price.values[kept]),
        f"ames-{zlib.crc32(summary.tobytes()):08x}",
    )


def _encoded(column: Column, *, is_class: bool) -> Floats:
    """A number with its median in the gaps, or an indicator for each level and one for gaps."""
    if column.kind == Kind.NUMBER and not is_class:
        return np.where(column.missing, np.nanmedian(column.values), column.values)[:, None]
    codes, _ = column.as_labels()
    return np.asarray(codes[:, None] == np.unique(codes), dtype=np.float64)


def _standardised(values: Floats) -> Floats:
    return np.asarray((values - values.mean(axis=0)) / values.std(axis=0))
