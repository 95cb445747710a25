"""How an option is declared, and how signatures and docstrings follow from that.

A group of options is a TypedDict whose entries are `Annotated[type, Option(...)]`. A function takes it as
`**options: Unpack[Group]`, which editors and type checkers read. `with_keywords` shows the same to `help`
and to scikit-learn, and `_cli/flags.py` makes the flags.
"""

import inspect
import re
import textwrap
from collections.abc import Callable, Mapping
from types import NoneType, UnionType
from typing import Any, Literal, NamedTuple, TypeVar, Union, get_args, get_origin

_Described = TypeVar("_Described", bound=Callable[..., Any])


class Option:
    """An option's meaning, default and flag.

    Parameters
    ----------
    text
        Whole sentences, for both the docstring and the command's help.
    heading
        Where the command's help lists the flag. Without one there is no flag.
    default
        `...` where each estimator has its own.
    python
        Further sentences, for the docstring alone.
    flag
        The flag, if it is not the option's name with hyphens. The functions on files take both names.
    **argument
        For argparse's `add_argument`, where the type does not say enough. A `bool` is a switch, a
        `Literal` gives choices, and an `int` or a `float` is parsed.
    """

    def __init__(
        self,
        text: str,
        heading: str | None = None,
        *,
        default: Any = None,
        python: str = "",
        flag: str | None = None,
        **argument: Any,
    ) -> None:
        self.text, self.heading, self.default, self.python = text, heading, default, python
        self.flag, self.argument = flag, argument


class Declared(NamedTuple):
    type: Any
    option: Option

    @property
    def alternatives(self) -> tuple[Any, ...]:
        """The types that the value may have, besides None."""
        parts = get_args(self.type) if get_origin(self.type) in (Union, UnionType) else (self.type,)
        return tuple(part for part in parts if part is not NoneType)


def declared(owner: Any) -> dict[str, Declared]:
    """The options of a group, or those among a function's own arguments, by name."""
    return {
        name: Declared(*get_args(annotation))
        for name, annotation in owner.__annotations__.items()
        if hasattr(annotation, "__metadata__")
    }


def defaults(group: Any) -> dict[str, Any]:
    return {name: entry.option.default for name, entry in declared(group).items()}


def with_keywords(**own_defaults: Any) -> Callable[[_Described], _Described]:
    """Spell out the `**options` of a function or a constructor in its signature and docstring."""

    def describe(target: Any) -> Any:
        function = vars(target)["__init__"] if isinstance(target, type) else target
        signature = inspect.signature(function)
        *named, rest = signature.parameters.values()
        entries = declared(function) | declared(get_args(rest.annotation)[0])
        shown = {parameter.name: parameter for parameter in named}
        for name, (annotation, option) in entries.items():
            default = own_defaults.get(name, option.default)
            keyword = inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=default)
            shown[name] = shown.get(name, keyword).replace(annotation=annotation)
        function.__signature__ = signature.replace(parameters=list(shown.values()))
        lines = [_paragraph(name, entry, shown[name].default) for name, entry in entries.items()]
        target.__doc__ = _with_parameters(inspect.cleandoc(target.__doc__ or ""), "\n".join(lines))
        return target

    return describe


def settled(function: Callable[..., Any], given: Mapping[str, Any]) -> dict[str, Any]:
    """All keyword-only arguments of a function `with_keywords`: those given, and the others' defaults."""
    parameters = inspect.signature(function).parameters.values()
    values = {one.name: one.default for one in parameters if one.kind is one.KEYWORD_ONLY}
    for name in given.keys() - values.keys():
        raise TypeError(f"{function.__qualname__}() got an unexpected keyword argument {name!r}")
    return values | dict(given)


def _paragraph(name: str, entry: Declared, default: Any) -> str:
    kinds = " or ".join(
        f"{{{', '.join(map(repr, get_args(kind)))}}}"
        if get_origin(kind) is Literal
        else re.sub(r"\w+\.(?=\w)", "", inspect.formatannotation(kind))
        for kind in entry.alternatives
    )
    usual = "optional" if default is None or default is ... else f"default {default!r}"
    text = textwrap.fill(f"{entry.option.text} {entry.option.python}", 96)
    return f"{name} : {kinds}, {usual}\n{textwrap.indent(text, '    ')}"


def _with_parameters(docstring: str, parameters: str) -> str:
    """The docstring with these at the end of its section Parameters."""
    head, *tail = re.split(r"(?=\n\n(?:Returns|Attributes)\n---)", docstring, maxsplit=1)
    title = "" if "\nParameters\n---" in head else "\n\nParameters\n----------"
    return "".join([head, title, "\n", parameters, *tail])
