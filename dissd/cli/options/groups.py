"""Options that several commands share, and that each receives as one dict."""

import functools
import inspect
from collections.abc import Callable, Mapping
from typing import Any

Command = Callable[..., None]


def option_group(name: str, options: Mapping[str, Any]) -> Callable[[Command], Command]:
    """Replace a command's parameter `name` by the options. It receives those that were given."""

    def decorate(command: Command) -> Command:
        @functools.wraps(command)
        def collect(**values: Any) -> None:
            given = {key: value for key in options if (value := values.pop(key)) is not None}
            command(**values, **{name: given})

        keyword, parameters = inspect.Parameter.KEYWORD_ONLY, []
        for key, parameter in inspect.signature(command).parameters.items():
            if key == name:
                parameters += [
                    inspect.Parameter(option, keyword, default=None, annotation=annotation)
                    for option, annotation in options.items()
                ]
            else:
                parameters.append(parameter.replace(kind=keyword))
        vars(collect)["__signature__"] = inspect.Signature(parameters)
        collect.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
        return collect

    return decorate
