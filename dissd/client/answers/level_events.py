"""A site's events in each level of the model's factors."""

import numpy as np

from dissd.client.site import Site
from dissd.data.design.design import Design
from dissd.protocol.messages import Reply
from dissd.protocol.queries.level_events import LevelEvents
from dissd.support.types import Floats


def level_events(site: Site, query: LevelEvents) -> Reply:
    return Reply({"events": by_outcome(site, query)[0]})


def by_outcome(site: Site, query: LevelEvents) -> Floats:
    """Each level's rows with an event, and its rows without. An imputed row is in no level."""
    design, cases = Design.from_text(query.design), site.cases(query.design)
    labelled, event = cases.labelled(), site.rows(query.design).y > 0
    found = [np.zeros((2, 0))]
    for name in dict.fromkeys(name for name, _ in design.term_levels()):
        at, is_known = cases.level_positions(name, labelled), ~cases.lacks(name)[labelled]
        count = len(design.plan.entries[name].levels)
        found.append(
            np.array([np.bincount(at, 1.0 * (own & is_known), count) for own in (event, ~event)])
        )
    return np.hstack(found)
