"""The methods, by the name that `--method` takes."""

from dissd.strategy.methods.default.method import DefaultMethod
from dissd.strategy.methods.method import Method
from dissd.strategy.methods.paper.method import PaperMethod

METHODS: dict[str, Method] = {"default": DefaultMethod(), "paper": PaperMethod()}
