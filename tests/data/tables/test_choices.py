"""Answers to "select all that apply" beside numbers, and named categories beside the usual ones."""

import numpy as np
import pandas as pd
import pytest

from misspa_dask._cli.main import main
from misspa_dask._data.levels.choice import Categorical

PAIRS = ["1", "2", "1,2", "3", "", "2,3", "1,3"]


def table(columns, separator=","):
    return pd.DataFrame(columns).to_csv(index=False, sep=separator)


@pytest.mark.parametrize("separator", ",;\t")
@pytest.mark.parametrize("answers", [PAIRS, [*PAIRS[:-1], "3,1,2"]])
@pytest.mark.parametrize("other", [38.0, 33.447, 1.5])
def test_lists_of_choices_do_not_decide_the_notation(files, separator, answers, other):
    path = files.put(table({"x": [other, None, *range(1000, 1005)], "q": answers}, separator))
    matrix = files.open(path).matrices[0]
    assert list(matrix.features) == ["x"]
    assert matrix.values[0, 0] == other
    filled = pd.read_csv(files.fill(path, "out.csv"), sep=separator, dtype=str, keep_default_na=False)
    assert filled.x[1] == "7.25"
    assert list(filled.q) == answers


def test_lists_of_choices_are_levels_on_request(files):
    path = files.put(table({"x": [33.447, *range(13)], "q": PAIRS * 2}))
    matrix = files.open(path, categorical=Categorical(True)).matrices[0]
    assert set(matrix.levels[1].labels) == set(PAIRS) - {""}
    assert matrix.values[0, 0] == 33.447


@pytest.mark.parametrize(
    "columns",
    [
        {"q": ["1", "1,5", "2", "2,5", "5", "4,5", "3"]},
        {"q": ["1", "2", "1,2", "2,1", "3", "1,3", "4"]},
        {"q": ["1", "1,2", "1,4", "1,7", "1,9", "2", "1,3"]},
        {"q": PAIRS, "x": ["0,25", *"123456"]},
    ],
)
def test_decimal_commas_stay_numbers(files, columns):
    expected = [float(cell.replace(",", ".") or "nan") for cell in columns["q"]]
    values = files.read(table({"id": range(7), **columns}, ";")).values
    np.testing.assert_array_equal(values[:, 0], expected)


def test_three_choices_are_text_beside_decimal_commas(files):
    matrix = files.read(table({"x": ["0,25", "1,5", "3"], "q": ["1,2", "1,2,4", "2"]}, ";"))
    np.testing.assert_array_equal(matrix.values, [[0.25], [1.5], [3]])


@pytest.mark.parametrize("order", [1, -1])
def test_the_usual_categories_and_named_ones_are_joined(files, capsys, order):
    path = files.put(table({"sex": [*"MF"] * 6, "marital": [1, 2, 3] * 4, "age": range(12)}))
    flags = [word for flag in (["--categorical"], ["--categorical", "marital"])[::order] for word in flag]
    assert main(["inspect", str(path), "--json", *flags]) == 0
    assert '"features": 3' in capsys.readouterr().out
    levels = files.open(path, categorical=Categorical.of([True, "marital"])).matrices[0].levels
    assert [own.labels for own in levels.values()] == [("F", "M"), ("1", "2", "3")]
