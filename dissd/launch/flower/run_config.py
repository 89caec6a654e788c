"""The run config of `flwr run`, whose keys are declared in pyproject.toml."""

import json
import os
from collections.abc import Mapping
from pathlib import Path

from dissd.data.design.spelling import split_outside_brackets
from dissd.data.read.options import Reading
from dissd.protocol.options import Options, split_keywords
from dissd.support.errors import InputError
from dissd.support.types import Json

_PLAIN_OPTIONS = ("outcome", "formula", "loss", "select", "method", "se", "codebook")
_LISTED_OPTIONS = ("exclude", "keep")


class RunConfig:
    """Flower's config has neither lists nor None, so commas separate items and "" is unset."""

    def __init__(self, values: Mapping[str, object]) -> None:
        self._values = values

    def text(self, key: str) -> str | None:
        return str(self._values.get(key, "")) or None

    def path(self, key: str) -> Path | None:
        text = self.text(key)
        return None if text is None else Path(os.path.expanduser(text))

    def items(self, key: str) -> list[str]:
        """A comma within brackets belongs to its item, as in `bs(age, df=4)`."""
        items = split_outside_brackets(self.text(key) or "", ",")
        return [item.strip() for item in items if item.strip()]

    def choices(self, defaults: Json | None = None) -> tuple[Options, Reading]:
        try:
            others = dict(json.loads(self.text("options") or "{}"))
        except (ValueError, TypeError):
            raise InputError(
                "the run config's 'options' must be a JSON object, such as {\"by_site\": true}"
            ) from None
        given: Json = {key: self.text(key) for key in _PLAIN_OPTIONS}
        given |= {key: self.items(key) for key in _LISTED_OPTIONS}
        values = (defaults or {}) | {key: value for key, value in given.items() if value} | others
        return split_keywords(values)
