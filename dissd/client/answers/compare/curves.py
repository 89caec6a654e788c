"""A site's life table in each arm, with propensity weights."""

from dataclasses import replace

import numpy as np

from dissd.client.answers.compare.weights import weightings
from dissd.client.answers.imputation.completed import Mean, completed_rows
from dissd.client.answers.survival.life_table import Gridded
from dissd.client.site import Site
from dissd.protocol.messages import Reply
from dissd.protocol.queries.compare import Curves
from dissd.protocol.queries.survival import LifeTableTotals


def curves(site: Site, query: Curves) -> Reply:
    sums, stated, gridded = Mean(), Mean(), Gridded.of(site, query)
    for table in completed_rows(site, query):
        weights = weightings(site, query, table)[0]
        rows = replace(gridded, is_used=gridded.is_used & weights.members.any(axis=0))
        each = weights.values
        weighted = [rows.failing(each), rows.at_risk(each), rows.at_risk(each**2)]
        sums.add(LifeTableTotals(rows.counts(), np.array(weighted)).to_sums())
        stated.add(weights.stated)
    return Reply(sums.value, row_weights=stated.value)
