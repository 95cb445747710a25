import os
import re
import shutil
import subprocess
from html.parser import HTMLParser

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.figure import Figure
from PIL import Image

from misspa_dask import AutoImputer, MissPA, MisspaError, MissPALasso, write_report
from misspa_dask._cli.main import main
from misspa_dask._evaluation.simulation import simulate
from misspa_dask._kinds.number import Validation
from misspa_dask._report import evidence, figures
from misspa_dask._report.drawn import DrawnFeature, drawn_features
from misspa_dask._report.page import subjects_of

pytestmark = pytest.mark.filterwarnings("ignore::misspa_dask.MisspaWarning")

VALUES = simulate(4, 200, 6, 0.1, 0)[1]
MARKUP = "<script>document.title='ran'</script> & $\\frac{$ <b>"


class Page(HTMLParser):
    def __init__(self, markup):
        super().__init__()
        self.tags, self.links, self.texts = [], [], []
        self.feed(markup)
        self.text = " ".join(self.texts)

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.links += [value for name, value in attributes if name.endswith(("href", "src"))]

    def handle_data(self, data):
        self.texts.append(data)


def report(imputer, data, folder, **options):
    write_report(imputer.fit(data, **options), data, folder / "report.html", overwrite=True, **options)
    return Page((folder / "report.html").read_text("utf-8"))


@given(st.integers(1, 300), st.integers(1, 500), st.integers(40, 300), st.integers(70, 300))
def test_the_map_is_the_share_of_gaps_under_any_chunking(n, p, height, width):
    gaps = np.random.default_rng(n).random((n, p)) < np.linspace(0, 1, p)
    shares = evidence.missingness_map(da.from_array(np.where(gaps, np.nan, 1), (height, width)))
    rows, columns = np.arange(n) * min(n, 120) // n, np.arange(p) * min(p, 400) // p
    np.testing.assert_allclose(shares, pd.DataFrame(gaps).groupby(rows).mean().T.groupby(columns).mean().T)


def test_groups_are_merged_and_distributions_count_the_right_cells():
    values = np.exp(VALUES + np.arange(200)[:, None] // 100)
    imputer = MissPA(scale="log").fit(values, groups=np.arange(200) // 100)
    features = evidence.FeatureStatistics.of([leaf._fit for leaf in imputer._leaves()])
    np.testing.assert_allclose(features.sd, np.nanstd(np.log(values), axis=0))
    filled = imputer.transform(values, groups=np.arange(200) // 100)
    z = (np.log(filled) - np.nanmean(np.log(values), axis=0)) / features.sd
    description = next(imputer._leaves())._fit.description
    counts = evidence.distributions(values, filled, features, description)
    for found, cells in zip(counts, (~np.isnan(values), np.isnan(values)), strict=True):
        np.testing.assert_array_equal(found, np.histogram(z[cells], evidence.EDGES)[0])
    lazy = da.from_array(values, (10, 6)), da.from_array(filled, (20, 6))
    assert np.sum(evidence.distributions(*lazy, features, description)) == 4 * 20 * 6


def test_the_least_reliable_feature_has_many_gaps_and_no_predictor():
    rng = np.random.default_rng(0)
    values = np.column_stack([VALUES, rng.normal(size=(200, 2)), np.where(rng.random(200) < 0.9, np.nan, 1)])
    values[:80, [2, 6]] = np.nan
    worst = evidence.least_reliable([MissPA().fit(values)._fit], 20)
    assert worst.index[0] == 6 and worst.share[6] == pytest.approx(0.4, abs=0.15)
    assert worst.share[2] < 0.15 and not {7, 8} & set(worst.index)


def test_coverage_is_counted_from_the_lowest_fills_to_the_highest():
    fills = np.random.default_rng(0).permutation(np.linspace(-2, 2, 100))
    cells = Validation(fills + np.where(fills > 1.6, 1.7, -1.6), fills, np.ones(100), np.zeros(100, int))
    inside, counts = evidence.coverage_by_size(cells, 0.9)
    assert (inside.tolist(), counts.tolist()) == ([20, 20, 20, 20, 10], [20] * 5)


def test_the_draws_shown_are_of_the_gaps_of_the_features_with_most():
    x = VALUES[:, 0][~np.isnan(VALUES[:, 0])]
    frame = pd.DataFrame(
        {"x": x, "y": np.where(x > 0.5, np.nan, 2 * x + np.cos(99 * x) / 10), "none": np.nan}
    )
    frame["side"] = pd.Series(np.where(x > 0, MARKUP, "left")).mask(np.arange(x.size) < 10)
    imputer = MissPA(categorical=True).fit(frame)
    ((y, side),) = drawn_features(imputer, imputer._open(frame, None), None)
    np.testing.assert_array_equal(y.observed, frame.y.dropna())
    assert (y.label, y.missing) == ("y", pytest.approx(np.mean(x > 0.5)))
    assert y.drawn.mean() == pytest.approx(2 * x[x > 0.5].mean(), abs=0.2)
    assert (side.levels, side.drawn.size, set(side.drawn)) == ((MARKUP, "left"), 50, {0, 1})


def test_a_codebooks_marks_are_gaps_and_cells_that_do_not_apply_are_none():
    frame = pd.DataFrame({"x": np.cos(np.arange(100)), "y": 5 + np.sin(np.arange(100) ** 2), "asked": 1.0})
    frame.loc[:49, ["y", "asked"]], frame.loc[90:, "y"] = (-1, 0), -3
    imputer = MissPA(codebook={"y": {"missing": [-1, -3], "only_if": "asked == 1"}}).fit(frame)
    (subject,) = subjects_of(imputer, imputer._open(frame, None), [imputer.transform(frame).to_numpy()], None)
    (y,) = subject.drawn
    assert (y.missing, y.observed.size, y.drawn.size) == (0.1, 40, 50) and y.observed.min() >= 4
    assert evidence.missingness_map(subject.matrix.values).sum() == 10
    features = evidence.FeatureStatistics.of([imputer._fit])
    counts = evidence.distributions(subject.matrix.values, subject.filled, features, imputer._fit.description)
    assert (features.missing[1], counts[1].sum()) == (0.1, 10)


@pytest.mark.parametrize(
    "values",
    [np.ones(9), np.arange(300.0), np.exp(np.linspace(-9, 9, 99)), np.r_[np.zeros(9999), np.arange(30) / 7]],
)
@pytest.mark.filterwarnings("error")
def test_every_value_is_in_the_picture_of_draws(values):
    axes = Figure().subplots()
    figures.draws(axes, DrawnFeature("x", 0.1, values, values[::2], ()))
    assert [stairs.get_data().values.sum() for stairs in axes.patches] == pytest.approx([1, 1])


def test_the_page_holds_every_part_loads_nothing_and_keeps_labels_as_text(tmp_path):
    frame = pd.DataFrame(VALUES, columns=[MARKUP, "x" * 10_000, *"abcd"]).assign(**{"<i>empty": np.nan})
    imputer = MissPALasso()
    page = report(imputer, frame, tmp_path)
    assert page.tags.count("svg") == 14 and "lasso penalty" in page.texts and "tolerance" in page.texts
    assert MARKUP in page.texts and not {"script", "b", "i", "link"} & set(page.tags)
    assert page.links and all(link.startswith(("#", "data:")) for link in page.links)
    assert imputer.summary_["warnings"][0] in page.texts and "<i>empty" in page.text
    assert f"{imputer.held_out_error_:.3f}" in page.texts and "x" * 200 not in page.text


def test_long_labels_are_shortened_and_alone_may_break_within_a_word(tmp_path):
    labels = [";".join(f"{letter}{number:05}" for number in range(30)) for letter in "ABCDEF"]
    page = report(MissPA(), pd.DataFrame(VALUES, columns=labels), tmp_path)
    assert f"{labels[0][:30]}…{labels[0][-30:]}" in page.texts
    rules = dict(re.findall(r"(?m)^(th.*?) \{.*overflow-wrap: (\w+)", page.text))
    assert rules == {"th, td": "normal", "th:first-child, td:first-child": "anywhere"}


@pytest.mark.parametrize("shape", [(60_000, 4), (12, 6000)])
def test_the_size_is_bounded(shape, tmp_path):
    values = da.from_array(simulate(4, *shape, 0.1, 0)[1], (50_000, 2000))
    assert report(MissPALasso(0.3, max_predictors=5), values, tmp_path).tags.count("svg") == 8 + min(
        shape[1], 6
    )
    assert (tmp_path / "report.html").stat().st_size < 400_000


@pytest.mark.parametrize(
    "values",
    [np.full((3, 2), np.nan), np.array([[1.0, np.nan]]), np.nan_to_num(VALUES[:30, :1]), np.ones((5, 2))],
)
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_matrices_with_nothing_to_show_still_get_a_page(values, tmp_path):
    page = report(AutoImputer(), values, tmp_path)
    assert "No fill is in doubt." in page.texts and "nan%" not in page.text


def test_variables_and_groups_each_appear(tmp_path):
    data = xr.Dataset(dict.fromkeys(("rna", "protein"), (("sample", "gene"), VALUES)))
    data = data.assign_coords(batch=("sample", np.repeat(["early", "late"], 100)))
    page = report(MissPA(), data, tmp_path, groups="batch")
    assert page.tags.count("svg") == 28 and {"rna", "protein", "early", "late"} <= set(page.texts)


def test_other_data_and_an_existing_file_are_refused(tmp_path):
    imputer, path = MissPA().fit(VALUES), tmp_path / "report.html"
    with pytest.raises(MisspaError, match="200 samples that the estimator was fitted to"):
        write_report(imputer, VALUES[:50], path)
    path.write_text("mine")
    with pytest.raises(MisspaError, match="overwrite"):
        write_report(imputer, VALUES, path)
    assert path.read_text() == "mine"


@pytest.fixture(scope="module")
def from_the_command(tmp_path_factory):
    folder = tmp_path_factory.mktemp("report")
    frame = pd.DataFrame(np.exp(VALUES), columns=[MARKUP, *"abcde"]).rename(index="sample {}".format)
    frame["never"] = np.nan
    frame.to_csv(folder / "in.csv")
    words = ["impute", str(folder / "in.csv"), str(folder / "out.csv"), "--method", "misspa", "--report"]
    assert main([*words, str(folder / "report.pdf")]) == 1 and not (folder / "out.csv").exists()
    assert main([*words, str(folder / "report.html")]) == 0
    return folder / "report.html"


def test_the_command_writes_each_warning_once(from_the_command):
    assert Page(from_the_command.read_text("utf-8")).text.count("Never observed") == 1


@pytest.mark.skipif(shutil.which("chromium") is None, reason="chromium is not on PATH")
def test_a_browser_draws_the_page(from_the_command, tmp_path):
    flags = [
        "--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking",
        "--disable-component-update", "--disable-sync", f"--user-data-dir={tmp_path / 'profile'}",
        "--window-size=1140,1400", f"--screenshot={tmp_path / 'page.png'}", "--dump-dom",
    ]  # fmt: skip
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        flags.append("--no-sandbox")
    shown = subprocess.run(["chromium", *flags, from_the_command.as_uri()], capture_output=True, check=True)
    assert b"<title>in.csv</title>" in shown.stdout and MARKUP in Page(shown.stdout.decode()).texts
    pixels = np.asarray(Image.open(tmp_path / "page.png").convert("RGB"))
    darkest_blue_of_the_map = (pixels == (8, 48, 107)).all(axis=2)
    assert darkest_blue_of_the_map.sum() > 2000
