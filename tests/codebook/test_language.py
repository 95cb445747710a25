"""Conditions and formulas compute what pandas does, and nothing else gets through."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from misspa_dask import MisspaError
from misspa_dask._codebook.language import MOST_CHARACTERS, MOST_NESTING, MOST_OPERATIONS, Texts, parse
from misspa_dask._codebook.spelling import as_cell, as_list, name_in_formula, text_in_formula

NAN = np.nan
COLUMNS = {
    "a": np.array([1.0, 0.0, NAN, 4.0]),
    "b": np.array([2.0, NAN, 0.0, -1.0]),
    "body mass": np.array([70.0, 80.0, 90.0, NAN]),
    "size": Texts(np.array([0, 2, NAN, 1.0]), ("small", "middle", "large"), ordered=True),
    "code": Texts(np.array([1, 0, 1, NAN]), ("2", "10")),
}


def value(text):
    return parse(text).value(COLUMNS.__getitem__, strict=True)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("`body mass` / 2 ** a", [35, 80, NAN, NAN]),
        ("-a ** 2 + b % 3", [1, NAN, NAN, -14]),
        ("a ** 0", [1, 1, NAN, 1]),
        ("a > 0 and b > 0", [1, 0, 0, 0]),
        ("a > 0 or b > 0", [1, NAN, NAN, 1]),
        ("not a", [0, 1, NAN, 0]),
        ("0 < a <= 1", [1, 0, NAN, 0]),
        ("size != 'small'", [0, 1, NAN, 1]),
        ("size >= ‘middle’", [0, 1, NAN, 1]),
        ("size not in ('small', \"large\")", [0, 0, NAN, 1]),
        ("code * 2", [20, 4, 20, NAN]),
        ("code in [10, 3]", [1, 0, 1, NAN]),
        ("where(a > 0, max(a, b), round(`body mass` / 3, 1))", [2, 26.7, NAN, 4]),
        ("mean(a, b, 3) + sum(a, 1)", [4, NAN, NAN, 7]),
    ],
)
def test_a_gap_leaves_open_only_what_rests_on_it(text, expected):
    np.testing.assert_allclose(value(text), expected)


@given(
    st.recursive(
        st.sampled_from(["x", "y", "2", "0.5"]),
        lambda inner: st.builds(
            str.format,
            st.sampled_from(["{} + {}", "{} - {}", "{} * -{}", "({} - {})", "abs({}) * {}"]),
            inner,
            inner,
        ),
        max_leaves=10,
    )
)
def test_arithmetic_agrees_with_pandas(text):
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(5, 2)), columns=["x", "y"])
    found = parse(f"x + {text}").value(lambda name: frame[name].to_numpy())
    np.testing.assert_allclose(found, frame.eval(f"x + {text}", engine="python"), atol=1e-12)


@pytest.mark.parametrize(
    "text",
    [
        "__import__('os').getcwd()",
        "a.__class__()",
        "open('notes.txt')",
        "(lambda: a)()",
        "[a for a in b]",
        "a[0]",
        "a if b else 1",
        "f'{a}'",
        "(a := 1)",
        "a; b",
        "a // b",
        "abs(*a)",
        "max(a, **b)",
        "abs(a)(b)",
        "a # b",
        "a\0",
        "abs(a, b)",
        "a in ()",
        "(a, b)",
        "a = 1",
        "9 ** 9 ** 9",
        "",
        "a" * (MOST_CHARACTERS + 1),
        "+".join("a" * (MOST_OPERATIONS + 2)),
        "-" * 1900 + "a",
        "not " * 400 + "a",
        "(" * (MOST_NESTING + 1) + "a" + ")" * (MOST_NESTING + 1),
    ],
    ids=lambda text: repr(text[:24]),
)
def test_all_else_is_refused_before_any_data_is_read(text):
    with pytest.raises(MisspaError, match="is no condition or formula"):
        parse(text)


def test_what_just_meets_the_limits_is_computed():
    assert value("+".join("a" * (MOST_OPERATIONS + 1)))[0] == MOST_OPERATIONS + 1
    assert value("(" * MOST_NESTING + "a" + ")" * MOST_NESTING)[0] == 1
    assert value("-" * MOST_OPERATIONS + "a")[0] == 1
    assert not np.isfinite(value("a * 9 ** 9 ** 9 ** 9")[0])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("size == 'Small'", "holds only 'small', 'middle', 'large'"),
        ("size == 1", "compared with a number"),
        ("a == 'yes'", "used as a number"),
        ("'x' * 99999999999 * a", "used as a number"),
        ("code > 'x'", "no order"),
    ],
)
def test_text_and_numbers_are_not_mixed_up(text, message):
    with pytest.raises(MisspaError, match=message):
        value(text)


@given(st.text(min_size=1).filter(lambda text: text == text.strip()))
def test_any_name_and_any_level_can_be_written(text):
    column = Texts(np.array([0.0, 1.0]), (text, f"{text}?"))
    condition = parse(f"{name_in_formula(text)} == {text_in_formula(text)}")
    assert condition.value({text: column}.__getitem__, strict=True).tolist() == [1, 0]
    assert as_list(as_cell([text, "x"])) == [text, "x"]
