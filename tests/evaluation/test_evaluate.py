import json

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from sklearn.impute import SimpleImputer
from sklearn.preprocessing import FunctionTransformer

from misspa_dask import MissPA, MisspaError, evaluate
from misspa_dask._cli.main import main
from misspa_dask._evaluation.comparators import tuned
from misspa_dask._evaluation.simulation import simulate
from misspa_dask._execution.source import Source

pytestmark = pytest.mark.filterwarnings("ignore::misspa_dask.MisspaWarning")

UNITS = 10.0 ** np.arange(-4, 4)
VALUES = simulate(4, 300, 8, 0.05, 0)[1] * UNITS + 1e3 * UNITS
FRAME = pd.DataFrame(VALUES, columns=list("abcdefgh"))


def hidden_by(data, **options):
    """What a method is given."""
    seen = []
    evaluate(data, [Spy(seen.append)], **options)
    return seen[0]


class Spy:
    def __init__(self, tell):
        self.tell = tell

    def __deepcopy__(self, memo):
        return self

    def fit_transform(self, values):
        self.tell(values)
        return values


def test_scores_are_those_of_the_definition():
    given = hidden_by(VALUES, hide=0.2)
    hidden = np.isnan(given) & ~np.isnan(VALUES)
    assert hidden.sum() / (~np.isnan(VALUES)).sum() == pytest.approx(0.2, abs=0.03)
    np.testing.assert_array_equal(given[~hidden], VALUES[~hidden])
    result = evaluate(FRAME, ["mean", "misspa", SimpleImputer(strategy="median")], hide=0.2)
    imputer = MissPA().fit(given)
    fills = {
        "mean": np.nanmean(given, axis=0),
        "misspa": imputer.transform(given),
        "SimpleImputer": np.nanmedian(given, axis=0),
    }
    sd = np.nanstd(VALUES, axis=0, ddof=1)
    spread = ((VALUES - np.nanmean(VALUES, axis=0)) / sd)[hidden].var()
    for name, filled in fills.items():
        squares = np.where(hidden, ((filled - VALUES) / sd) ** 2, np.nan)
        assert result.scores.nrmse[name] == pytest.approx(np.sqrt(np.nanmean(squares) / spread))
        np.testing.assert_allclose(result.by_feature[name], np.sqrt(np.nanmean(squares, axis=0)))
    covered = np.abs(fills["misspa"] - VALUES) <= 1.6448536 * imputer.standard_error(given)
    assert result.scores.coverage["misspa"] == pytest.approx(covered[hidden].mean())
    assert result.hidden == hidden.sum()
    assert list(result.by_feature.index) == list(FRAME.columns)


def test_every_method_beats_the_mean_whatever_the_units():
    scores = evaluate(VALUES).scores
    assert list(scores.index)[-1] == "mean" and len(scores) == 7
    assert (scores.nrmse.drop("mean") < 0.55).all() and (scores.seconds > 0).all()
    assert not scores.skipped.any()


def stored(tmp_path):
    return zarr.create_array(tmp_path / "in.zarr", data=VALUES, chunks=(70, 3), fill_value=np.nan)


@pytest.mark.parametrize("kind", ["dask", "zarr", "turned"])
def test_lazy_input_gives_the_scores_of_memory(kind, tmp_path):
    data, options = da.from_array(VALUES, (17, 3)), {}
    if kind == "zarr":
        data = stored(tmp_path)
    elif kind == "turned":
        data, options = xr.DataArray(data.T, dims=("gene", "cell")), {"sample_dim": "cell"}
    methods = ["mean", "misspa", "knn"]
    lazy, eager = evaluate(data, methods, **options), evaluate(VALUES, methods)
    np.testing.assert_allclose(lazy.by_feature, eager.by_feature, rtol=1e-6)
    np.testing.assert_allclose(lazy.scores[["nrmse", "coverage"]], eager.scores[["nrmse", "coverage"]], 1e-6)


def test_a_cluster_gives_the_scores_of_memory(tmp_path, request):
    expected = evaluate(VALUES, ["mean", "misspa"]).by_feature
    request.getfixturevalue("client")
    np.testing.assert_allclose(evaluate(stored(tmp_path), ["mean", "misspa"]).by_feature, expected, rtol=1e-6)


class Tall(Source):
    """Refuses to be read whole."""

    shape, dtype, chunks = (2_600_000, 4), np.dtype("float32"), (100_000, 4)

    def read(self, rows, columns):
        numbers = np.arange(*rows.indices(self.shape[0]))
        assert numbers.size < self.shape[0]
        return (numbers[:, None] % np.array([3, 5, 7, 11])).astype(self.dtype)[:, columns]


def test_a_matrix_too_large_for_a_comparator_is_never_loaded():
    scores = evaluate(Tall(), ["mean", "softimpute", SimpleImputer()]).scores
    assert scores.nrmse["mean"] == pytest.approx(1, abs=0.01)
    assert scores.skipped.drop("mean").str.contains("there are 10,400,000").all()


def test_methods_that_cannot_take_the_shape_say_why():
    result = evaluate(simulate(4, 12, 320, 0, 0)[0], ["misspa", "missglasso", "knn"])
    assert "more samples than features" in result.scores.skipped["misspa"]
    assert "more than 300 features" in result.scores.skipped["missglasso"]
    assert list(result.by_feature) == ["knn"] and "missglasso  skipped: It is too slow" in str(result)


def test_cells_left_missing_are_counted_and_scored_as_the_mean():
    methods = {
        "mean": "mean",
        "idle": MissPA(max_feature_missing=0),
        "cut": FunctionTransformer(lambda x: x[1:]),
    }
    result = evaluate(VALUES, methods)
    assert result.scores.nrmse["idle"] == pytest.approx(result.scores.nrmse["mean"])
    assert result.scores.unfilled["idle"] == result.hidden
    assert "turned the shape" in result.scores.skipped["cut"]


def test_awkward_features_are_left_out_of_the_score():
    once = np.r_[1.0, np.full(299, np.nan)]
    awkward = np.column_stack([VALUES, np.full(300, np.nan), np.full(300, 0.1), once])
    methods = ["mean", "misspa", *tuned.COMPARATORS]
    result, plain = evaluate(awkward, methods), evaluate(VALUES, methods)
    assert result.by_feature[8:].isna().all(axis=None)
    np.testing.assert_allclose(result.by_feature[:8], plain.by_feature, rtol=1e-6)


def test_a_scale_and_a_marker_apply_before_cells_are_hidden():
    logs = simulate(4, 100, 4, 0.1, 0)[1]
    given = hidden_by(np.nan_to_num(np.exp(logs)), scale="log", missing_values=0)
    np.testing.assert_allclose(given, hidden_by(logs), atol=1e-12)
    assert not np.array_equal(np.isnan(given), np.isnan(hidden_by(logs, random_state=1)))


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (VALUES, {"methods": "forest"}, "no method 'forest'"),
        (VALUES, {"methods": []}, "No method"),
        (VALUES, {"methods": [MissPA(), MissPA(ridge=1)]}, "same name"),
        (VALUES, {"methods": MissPA(missing_values=0)}, "to evaluate"),
        (VALUES, {"hide": 1}, "between 0 and 1"),
        (VALUES[:3], {}, "Raise hide"),
        (VALUES[:0], {}, "no cell to hide"),
        (np.ones((50, 5)), {}, "features that vary"),
        (-VALUES, {"scale": "log"}, "above 0"),
        (np.where(np.isnan(VALUES), np.inf, VALUES), {}, "infinite='missing'"),
        (xr.Dataset(dict.fromkeys("uv", (("s", "f"), VALUES))), {}, "variable="),
    ],
)
def test_mistakes_are_named(data, options, message):
    with pytest.raises(MisspaError, match=message):
        evaluate(data, **options)


def test_the_command_prints_and_writes_what_the_function_gives(tmp_path, capsys):
    table, errors = tmp_path / "in.csv", tmp_path / "errors.csv"
    FRAME.rename(index="sample {}".format).to_csv(table)
    expected = evaluate(FRAME, ["misspa", "mean"], random_state=3)
    words = ["evaluate", str(table), "--method", "misspa", "--method", "mean", "--seed", "3"]
    assert main([*words, "--json", "--by-feature", str(errors)]) == 0
    printed = json.loads(capsys.readouterr().out)
    assert printed["methods"]["misspa"]["nrmse"] == pytest.approx(expected.scores.nrmse["misspa"])
    pd.testing.assert_frame_equal(pd.read_csv(errors, index_col=0), expected.by_feature, rtol=1e-5)

    assert main(words) == 0
    out, err = capsys.readouterr()
    assert f"{expected.scores.nrmse['misspa']:.4f}" in out and "Plan for" not in err
    assert f"Worst features under misspa: {expected.by_feature.misspa.idxmax()}" in out

    before = table.read_bytes()
    assert main([*words, "--by-feature", str(errors)]) == 1
    assert main([*words, "--by-feature", str(table), "--overwrite"]) == 1
    assert table.read_bytes() == before
