"""Conditions and formulas: columns, numbers, text, arithmetic, comparisons and a few functions.

Python's parser only gives the tree. Nothing is compiled or run: the nodes listed here are computed with
NumPy on columns of floats, and any other is refused. A gap is NaN, and so is a condition that it leaves open.
"""

import ast
import operator
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache, reduce
from typing import Any, NamedTuple

import numpy as np

from misspa_dask._codebook.spelling import KEYWORDS, NAME, meaning
from misspa_dask._errors import MisspaError
from misspa_dask._wording import listed, shown

MOST_CHARACTERS, MOST_OPERATIONS, MOST_NESTING = 2000, 200, 20
"""Room for the sum of a questionnaire of 100 items, and far within Python's limit of recursion."""

_TOKEN = re.compile(
    rf"""\s*(?:`(?P<quoted>(?:[^`]|``)+)`|(?P<text>'(?:[^']|'')*'|"(?:[^"]|"")*")"""
    r"|(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?)"
    rf"|(?P<call>\w+)(?=\s*\()|(?P<name>{NAME})|(?P<sign>\*\*|[=!<>]=|[-+*/%<>(),\[\]])|(?P<other>\S))"
)
_HINTS = {"=": "==", "^": "**", "&": "and", "|": "or", "!": "not", "~": "not"}
_TYPOGRAPHY = str.maketrans("\u2018\u2019\u201c\u201d\u2212", "''\"\"-")


class Texts(NamedTuple):
    """A column of levels or words: a code for each row, and a label for each code."""

    codes: np.ndarray
    labels: Sequence[str]
    ordered: bool = False
    aliases: Mapping[str, str] = {}
    """The label that each of a file's value labels stands for."""

    def mapped(self, values: Sequence[float]) -> np.ndarray:
        return np.array([*values, np.nan], float)[np.fmin(self.codes, len(values)).astype(np.intp)]


Value = np.ndarray | Texts | str | float


def numbers(value: Value) -> Any:
    if isinstance(value, Texts):
        meanings = list(map(meaning, value.labels))
        if not (words := [one for one in meanings if isinstance(one, str)]):
            return value.mapped(meanings)  # type: ignore[arg-type]
        value = words[0]
    if isinstance(value, str):
        raise MisspaError(f"the text {shown(value)} is used as a number. Compare it with == or in")
    return value


def _gaps(first: Any, second: Any) -> Any:
    """NaN where either is no finite number, and else 0. Adding it is far quicker than choosing by a mask."""
    return first * 0.0 + second * 0.0


def _truth(value: Value) -> Any:
    return np.sign(np.abs(numbers(value)))


def _both(first: Any, second: Any) -> Any:
    """False if either is false, even if the other is open."""
    return np.where((first == 0) | (second == 0), 0.0, first * second)


def _either(first: Any, second: Any) -> Any:
    return 1 - _both(1 - first, 1 - second)


def _where(condition: Value, first: Value, second: Value) -> Value:
    truth = _truth(condition)
    if not any(isinstance(one, str) for one in (first, second)):
        return np.where(truth == 1, numbers(first), np.where(truth == 0, numbers(second), np.nan))
    one, other = _as_texts(first), _as_texts(second)
    return Texts(_where(truth, one.codes, other.codes + len(one.labels)), [*one.labels, *other.labels])  # type: ignore[arg-type]


def _as_texts(value: Value) -> Texts:
    if not isinstance(value, str | Texts):
        raise MisspaError("text and numbers are mixed. Put text in quotes, and numbers without")
    return Texts(np.zeros(()), [value]) if isinstance(value, str) else value


_ARITHMETIC: dict[type, Any] = {
    ast.Add: np.add, ast.Sub: np.subtract, ast.Mult: np.multiply, ast.Div: np.divide, ast.Mod: np.mod,
    ast.Pow: lambda base, power: base**power + _gaps(base, power),
}  # fmt: skip
_COMPARISONS: dict[type, Any] = {
    ast.Eq: operator.eq, ast.NotEq: operator.ne, ast.Lt: operator.lt, ast.LtE: operator.le,
    ast.Gt: operator.gt, ast.GtE: operator.ge,
}  # fmt: skip
_FUNCTIONS: dict[str, tuple[Callable[..., Any], int, int]] = {
    **{
        name: (getattr(np, name), 1, 1)
        for name in ("abs", "sqrt", "exp", "log", "log2", "log10", "floor", "ceil")
    },
    "round": (lambda x, digits=0.0: np.round(x * np.power(10.0, digits)) / np.power(10.0, digits), 1, 2),
    "min": (lambda *parts: reduce(np.minimum, parts), 2, MOST_OPERATIONS),
    "max": (lambda *parts: reduce(np.maximum, parts), 2, MOST_OPERATIONS),
    "sum": (lambda *parts: sum(parts), 2, MOST_OPERATIONS),
    "mean": (lambda *parts: sum(parts) / len(parts), 2, MOST_OPERATIONS),
    "where": (_where, 3, 3),
}
"""Each function, with its fewest and its most arguments."""


@dataclass(frozen=True)
class Expression:
    text: str
    tree: ast.expr = field(repr=False)
    names: tuple[str, ...]
    """The columns that it reads. In the tree, `c0` stands for the first."""

    def __reduce__(self) -> tuple[Any, ...]:
        return parse, (self.text,)

    @cached_property
    def matched(self) -> frozenset[str]:
        """The columns that it compares for equality, which a fill between two values would never meet."""
        return frozenset(
            self.names[int(side.id[1:])]
            for node in ast.walk(self.tree)
            if isinstance(node, ast.Compare)
            and isinstance(node.ops[0], ast.Eq | ast.NotEq | ast.In | ast.NotIn)
            for side in (node.left, *node.comparators)
            if isinstance(side, ast.Name)
        )

    def value(self, column: Callable[[str], Value], strict: bool = False) -> Value:
        """With `strict`, a text that is compared with a column must be one of its levels."""
        try:
            with np.errstate(all="ignore"):
                return _Walk(lambda name: column(self.names[int(name[1:])]), strict).value(self.tree)
        except MisspaError as error:
            if str(error).endswith("."):  # from the expression of a column that this one reads
                raise
            raise MisspaError(f"In the codebook's {shown(self.text)}, {error}.") from None

    def truth(self, column: Callable[[str], Value], strict: bool = False) -> Any:
        """1, 0, or NaN where a gap leaves it open."""
        return replace(self, tree=ast.BoolOp(ast.And(), [self.tree])).value(column, strict)


class _Walk(NamedTuple):
    column: Callable[[str], Value]
    strict: bool

    def value(self, node: Any) -> Any:
        match node:
            case ast.Constant(value=constant):
                return constant if isinstance(constant, str) else np.float64(constant)  # type: ignore[arg-type]
            case ast.Name(id=name):
                return self.column(name)
            case ast.UnaryOp(op=ast.Not()):
                return 1 - _truth(self.value(node.operand))
            case ast.UnaryOp(op=sign):
                return numbers(self.value(node.operand)) * (-1 if isinstance(sign, ast.USub) else 1)
            case ast.BinOp(op=sign):
                return _ARITHMETIC[type(sign)](
                    numbers(self.value(node.left)), numbers(self.value(node.right))
                )
            case ast.BoolOp(op=word):
                parts = (_truth(self.value(part)) for part in node.values)
                return reduce(_both if isinstance(word, ast.And) else _either, parts)
            case ast.Compare():
                return reduce(
                    _both, map(self._compared, [node.left, *node.comparators], node.ops, node.comparators)
                )
        function, arguments = _FUNCTIONS[node.func.id][0], map(self.value, node.args)
        return function(*(arguments if function is _where else map(numbers, arguments)))

    def _compared(self, left: Any, sign: Any, right: Any) -> Any:
        first = self.value(left)
        if not isinstance(sign, ast.In | ast.NotIn):
            return self._compare(first, type(sign), self.value(right))
        choices = getattr(right, "elts", [right])
        among = reduce(_either, (self._compare(first, ast.Eq, self.value(one)) for one in choices))
        return among if isinstance(sign, ast.In) else 1 - among

    def _compare(self, first: Any, sign: type, second: Any) -> Any:
        by_order = sign not in (ast.Eq, ast.NotEq)
        if isinstance(first, str) and isinstance(second, Texts):
            second, first = self._placed(second, first, by_order)
        elif isinstance(first, Texts) and isinstance(second, str):
            first, second = self._placed(first, second, by_order)
        elif not by_order and (isinstance(first, Texts) or isinstance(second, Texts)):
            first, second = _comparable(first, second)
        first, second = numbers(first), numbers(second)
        return _COMPARISONS[sign](first, second) + _gaps(first, second)

    def _placed(self, column: Texts, text: str, by_order: bool) -> tuple[Any, float]:
        """The column's codes, and the code of a text among them."""
        wanted, meanings = meaning(column.aliases.get(text, text)), list(map(meaning, column.labels))
        if by_order and not column.ordered:
            raise MisspaError(
                "a column whose levels have no order is compared by size. Make its kind ordered"
            )
        if wanted not in meanings and (self.strict or by_order):
            known = listed([*column.aliases, *column.labels])
            raise MisspaError(f"the column that is compared with {shown(text)} holds only {known}")
        if by_order:
            return column.codes, float(meanings.index(wanted))
        return column.mapped([one == wanted for one in meanings]), 1.0


def _comparable(*sides: Value) -> list[Any]:
    """Two columns as numbers that are equal where their cells are. A word gets a number that no cell has."""
    labels = [meaning(label) for side in sides if isinstance(side, Texts) for label in side.labels]
    words = [one for one in dict.fromkeys(labels) if isinstance(one, str)]
    if 0 < len(words) == len(set(labels)) and not all(isinstance(side, Texts) for side in sides):
        raise MisspaError(f"a column of {listed(words)} is compared with a number. Put text in quotes")
    numbered: dict[Any, Any] = {word: 1e300 * (1 + k) for k, word in enumerate(words)}
    return [
        side.mapped([numbered.get(one, one) for one in map(meaning, side.labels)])
        if isinstance(side, Texts)
        else side
        for side in sides
    ]


@lru_cache(maxsize=1024)
def parse(text: str) -> Expression:
    """Check a condition or a formula against the language and its limits."""
    try:
        if len(text) > MOST_CHARACTERS:
            raise MisspaError(f"it has {len(text):,} characters, and the limit is {MOST_CHARACTERS:,}")
        names: dict[str, int] = {}
        tokens = [_python(token, names) for token in _TOKEN.finditer(_with_plain_quotes(text))]
        operations = sum(token in KEYWORDS or token[0] in "+-*/%<>=!,(" for token in tokens)
        if operations > MOST_OPERATIONS:
            raise MisspaError(f"it has {operations} operations, and the limit is {MOST_OPERATIONS}")
        depths = np.cumsum([0, *((token in "([") - (token in ")]") for token in tokens)])
        if depths.max() > MOST_NESTING:
            raise MisspaError(f"its brackets lie {depths.max()} deep, and the limit is {MOST_NESTING}")
        tree = ast.parse(" ".join(tokens), mode="eval").body
        _check(tree)
        if not names:
            raise MisspaError("it names no column")
    except (MisspaError, SyntaxError) as error:
        cause = (
            error if isinstance(error, MisspaError) else "it is incomplete, or two of its parts lack a sign"
        )
        raise MisspaError(
            f"{shown(text)} is no condition or formula: {cause}. They are written as smoker == 'yes' or "
            "`body mass` / height ** 2."
        ) from None
    return Expression(text, tree, tuple(names))


def _with_plain_quotes(text: str) -> str:
    """A spreadsheet curls quotes as they are typed. Beside straight ones, a curled one is an apostrophe."""
    return text if re.search("['\"`]", text) else text.translate(_TYPOGRAPHY)


def _python(token: re.Match[str], names: dict[str, int]) -> str:
    """A token as the parser gets it. No name or number reaches it as the user wrote it."""
    kind = token.lastgroup or ""
    text = token[kind]
    if kind == "text":
        return repr(text[1:-1].replace(text[0] * 2, text[0]))
    if kind == "number":
        return repr(min(float(text), np.finfo(float).max.item()))
    if kind == "sign" or (kind != "quoted" and text in KEYWORDS) or (kind == "call" and text in _FUNCTIONS):
        return text
    if kind == "call":
        raise MisspaError(f"there is no function {shown(text)}, only {', '.join(_FUNCTIONS)}")
    if kind == "other":
        raise MisspaError(f"{text!r} has no meaning" + (f" (write {_HINTS[text]})" if text in _HINTS else ""))
    return f"c{names.setdefault(text.replace('``', '`').strip(), len(names))}"


def _check(node: Any) -> None:
    match node:
        case ast.Constant() | ast.Name():
            parts = []
        case ast.UnaryOp() | ast.BinOp() | ast.BoolOp():
            parts = [part for part in ast.iter_child_nodes(node) if isinstance(part, ast.expr)]
        case ast.Compare():
            parts = [node.left]
            for sign, right in zip(node.ops, node.comparators, strict=True):
                is_choice = isinstance(sign, ast.In | ast.NotIn) and right is node.comparators[-1]
                parts += (getattr(right, "elts", None) if is_choice else None) or [right]
        case ast.Call(func=ast.Name(id=name), args=parts, keywords=[]) if name in _FUNCTIONS:
            if not _FUNCTIONS[name][1] <= len(parts) <= _FUNCTIONS[name][2]:
                raise MisspaError(f"{name} cannot take {len(parts)} argument(s)")
        case _:
            raise MisspaError("it has a list, an index or a call where the language has none")
    for part in parts:
        _check(part)
