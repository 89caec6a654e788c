"""One simulated study, with its truth."""

from dataclasses import dataclass, field, replace

import numpy as np


@dataclass
class Study:
    x: np.ndarray
    y: np.ndarray
    site: np.ndarray
    truth: np.ndarray
    unlabelled: np.ndarray | None = None
    options: dict = field(default_factory=dict)
    sampling: dict = field(default_factory=dict)
    """The columns for the options `weights`, `cluster` and `time`."""

    @property
    def sites(self):
        x = np.column_stack([self.x, *self.sampling.values()]) if self.sampling else self.x
        return [(x[self.site == s], self.y[self.site == s]) for s in np.unique(self.site)]

    @property
    def sampling_options(self):
        return {name: f"x{k}" for k, name in enumerate(self.sampling, len(self.truth))}

    def merged(self):
        """The largest site, which holds the pool, and the others as one.

        Both methods give the same numbers however the other rows are split, and this is faster.
        """
        if {*self.options, *self.sampling} & {"site_intercepts", "random_intercepts", "time"}:
            return self
        names, sizes = np.unique(self.site, return_counts=True)
        site = 1 * (self.site != names[sizes.argmax()])
        master = {} if self.options.get("select") == "all" else {"master": "site0"}
        return replace(self, site=site, options=self.options | master)
