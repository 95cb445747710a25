"""What format 1 stored of a matrix in several windows: one tuning for all, and no margins."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from misspa_dask import AutoImputer
from misspa_dask._execution import windows
from misspa_dask._execution.checkpoint import Checkpoint
from misspa_dask._records import decode, encode
from tests.support.chains import correlated


class InMemory(Checkpoint):
    def __init__(self, steps, last=None):
        self.steps, self.last, self.kept = steps, last, []

    def recall(self, step):
        return decode(*self.steps[step]) if step in self.steps else None

    def keep(self, step, result):
        self.steps[step] = encode(result)
        self.kept.append(step)
        if step == self.last:
            raise KeyboardInterrupt


def test_finished_windows_are_kept_and_the_others_are_cut_and_tuned_as_they_were(monkeypatch):
    monkeypatch.setattr(windows, "WIDEST_EXPLICIT", 16)
    x = correlated(400, 48, 0.1)[1]
    tuning = replace(AutoImputer().fit(x[:, :16])._fit.tunings[0], settings={})
    first = InMemory({"tuning/pilot": encode(tuning)}, last="panel-0")
    with suppress(KeyboardInterrupt):
        AutoImputer().fit(x, checkpoint=first)
    second = InMemory(first.steps)
    resumed = AutoImputer().fit(x, checkpoint=second)
    assert second.kept == ["panel-1", "panel-2"]
    assert resumed.summary_["held_out_cells"] == tuning.cells
    assert all(one["weight_min"] == one["weight_max"] for one in resumed.choices_.values())
    changed = x.copy()
    changed[:, 16:] *= 2
    np.testing.assert_array_equal(resumed.transform(changed)[:, :16], resumed.transform(x)[:, :16])
