"""Where pickles made by release 0.1.0, such as a stored estimator, look for `Result`."""

from dissd.results.result import Result

__all__ = ["Result"]
