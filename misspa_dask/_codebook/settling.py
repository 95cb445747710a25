"""From what the models believe of some rows' gaps to fills, errors and draws that obey the rules."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from scipy.special import ndtr

from misspa_dask._codebook.evidence import MOST_VALUES, Evidence
from misspa_dask._codebook.language import parse
from misspa_dask._codebook.rules import Cells, Rules, names_in, of_rows

_STEPS, _NUDGE = 12, 1e-6
_GRID = np.linspace(-1, 1, 13)[:, None]
_WEIGHTS = np.exp(-((3 * _GRID) ** 2) / 2)
"""Of a normal law, where the grid spans three standard errors each way."""


def deciding(rules: Rules, evidence: Evidence) -> list[str]:
    """The columns whose fills decide a condition, or a formula that has no slope to follow, in order."""
    read = names_in(list(rules.conditions.values()))
    read += [name for name in evidence.slack if name in rules.levels]
    found = {root for name in read for root in rules.roots[name]}
    found |= {root for name in evidence.slack for root in rules.roots[name] if root in rules.levels}
    found &= rules.fillable & {*rules.levels, *evidence.values}
    return [name for name in rules.order if name in found]


@dataclass
class Settling:
    """The fills, errors and chances begin as the models' own, and are changed in place."""

    rules: Rules
    evidence: Evidence
    known: Cells
    marked: Cells
    fills: Cells
    errors: Cells = field(default_factory=dict)
    chances: Cells = field(default_factory=dict)
    """(rows, levels)."""
    draws: Cells | None = None
    """If given, these are settled in place of the fills."""
    lots: Callable[[int, np.ndarray], np.ndarray] | None = None
    """For a draw: two uniform numbers for each of some rows, in a numbered stream."""

    def __post_init__(self) -> None:
        self.chosen = self.fills if self.draws is None else self.draws
        self.revised: Cells = {}
        """The cells whose errors are no longer the models'."""
        settled: Cells = {}
        for stream, name in enumerate(deciding(self.rules, self.evidence)):
            if (rows := np.flatnonzero(np.isnan(self.known[name]) & ~np.isnan(self.chosen[name]))).size:
                self._weigh(name, rows, of_rows(settled, rows), stream)
            settled[name] = self.chosen[name]
        self.cells, self.truths = self.rules.follow(self.known, self.chosen)
        if self._solve():
            self.cells, self.truths = self.rules.follow(self.known, self.chosen)
        self.filled = {name: np.isnan(self.known[name]) & ~np.isnan(own) for name, own in self.cells.items()}
        self.guessed = dict(self.filled)
        """The cells that a model has filled, or that are computed from such cells."""
        for name in (name for name in self.rules.order if name in self.rules.formulas):
            parts = parse(self.rules.formulas[name]).names
            self.guessed[name] = self.filled[name] & np.any([self.guessed[one] for one in parts], axis=0)

    def _likelihood(self, name: str, candidates: np.ndarray, rows: np.ndarray, settled: Cells) -> np.ndarray:
        """(candidates, rows): the chance of what the rows hold, given each value for their gap."""
        known, found = of_rows(self.known, rows), np.ones((len(candidates), rows.size))
        cells, truths = self.rules.follow(known, settled | {name: candidates})
        for text, states in self.evidence.states(self.rules, known, of_rows(self.marked, rows)).items():
            if truths[text].ndim > 1:
                found *= self.evidence.chances[text][truths[text], states]
        for target, slack in self.evidence.slack.items():
            is_level = target in self.rules.levels
            if name in self.rules.roots[target] and (is_level or name in self.rules.levels):
                off = np.abs(self.rules.computed(target, cells) - known[target])
                found *= ~(off > (0 if is_level else _tolerance(known[target], slack)))
        return found

    def _weigh(self, name: str, rows: np.ndarray, settled: Cells, stream: int) -> None:
        """Bayes' rule. A draw is kept wherever it can be, since its row's other draws fit it."""
        own, is_level = self.chosen[name][rows], name in self.rules.levels
        if is_level:
            prior = self.chances[name][rows].T
            values = np.arange(len(prior), dtype=float)
        else:
            values = np.unique(self.evidence.values[name])
            borders = np.r_[-np.inf, (values[1:] + values[:-1]) / 2, np.inf]
            spread = np.fmax(self.errors[name][rows], 1e-300)
            prior = np.diff(ndtr((borders[:, None] - self.fills[name][rows]) / spread), axis=0)
            texts = (*self.rules.conditions.values(), *self.rules.formulas.values())
            if self.evidence.values[name].size < MOST_VALUES and any(name in parse(t).matched for t in texts):
                own = values[np.searchsorted(borders, own) - 1]  # a mean would equal none of them
        candidates = np.vstack([own, np.broadcast_to(values[:, None], prior.shape)])
        mine, *others = self._likelihood(name, candidates, rows, settled)
        likelihood = np.where(np.any(others, axis=0), others, 1.0)
        prior = (prior + 1e-12) / (prior + 1e-12).sum(axis=0)
        posterior = prior * likelihood / (total := (prior * likelihood).sum(axis=0))
        is_telling = np.ptp(likelihood, axis=0) > 0
        if self.lots is not None:
            first, second = self.lots(stream, rows).T
            moves, lots, weights = first * total > mine, second, np.maximum(posterior - prior, 0)
        else:
            moves, lots, weights = (posterior * (likelihood == mine)).sum(axis=0) < 0.5, 0.5, posterior
        ends = np.cumsum(weights, axis=0)
        places = (ends < lots * ends[-1]).sum(axis=0)
        if is_level and self.lots is None:
            moves, places = is_telling, posterior.argmax(axis=0)
        self.chosen[name][rows] = own = np.where(moves := moves & is_telling, values[places], own)
        if is_level:
            self.chances[name][rows[is_telling]] = posterior.T[is_telling]
        elif self.lots is None:
            self._revise(name, rows[moves], np.sqrt((posterior * (values[:, None] - own) ** 2).sum(0))[moves])

    def _revise(self, name: str, rows: np.ndarray, errors: np.ndarray) -> None:
        self.revised.setdefault(name, np.full(len(self.known[name]), np.nan))[rows] = errors

    def _solve(self) -> bool:
        """Move the parts of an observed formula as little as makes it hold, by Gauss and Newton's steps."""
        rules, evidence = self.rules, self.evidence
        targets = [name for name in evidence.slack if name not in rules.levels]
        parts = {root for name in targets for root in rules.roots[name]} & rules.fillable
        names = sorted(parts & evidence.values.keys())
        free = {name: np.isnan(self.known[name]) & ~np.isnan(self.cells[name]) for name in names}
        binds = [
            ~np.isnan(self.known[name]) & (sum(free.get(root, 0) for root in rules.roots[name]) > 0)
            & (self.truths[rules.conditions[name]] == 1 if name in rules.conditions else True)
            for name in targets
        ]  # fmt: skip
        if not names or not (rows := np.flatnonzero(np.any(binds, axis=0))).size:
            return False
        known, others = of_rows(self.known, rows), of_rows(self.chosen, rows)
        goals = np.where(np.array(binds)[:, rows], [known[name] for name in targets], np.nan)
        slack = np.array([[evidence.slack[name]] for name in targets])
        low, high = np.array([evidence.ranges[name] for name in names]).T[..., None]
        spreads = np.array([[evidence.values[name].std() + 1e-9] for name in names])

        def residuals(x: np.ndarray) -> np.ndarray:
            cells = rules.follow(known, others | dict(zip(names, x, strict=True))).cells
            return goals - [rules.computed(name, cells) for name in targets]

        def project(x: np.ndarray, loose: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            """Also returns (rows, parts, formulas): how a part moves with a formula's observed value."""
            for _ in range(_STEPS):
                off, nudges = residuals(x), _NUDGE * spreads * np.eye(len(x))[..., None]
                slopes = np.nan_to_num([off - residuals(x + one) for one in nudges]).T * loose.T[:, None]
                slopes /= _NUDGE
                gram = slopes @ slopes.mT
                gram += np.eye(len(off)) * (1e-12 * gram + 1e-200)
                gains = spreads * np.linalg.solve(gram, slopes).mT
                moved = x + np.einsum("rpf,fr->pr", gains, np.nan_to_num(off))
                before, x = x, np.where(loose, np.clip(moved, low, high), x)
                loose = loose & ((x == moved) | (loose.sum(axis=0) == 1))
                if not (np.abs(x - before) > 1e-10 * spreads).any():
                    break
            return x, gains

        start, loose = (np.array([own[name][rows] for name in names]) for own in (self.chosen, free))
        x, gains = project(start, loose)
        holds = ~(np.abs(residuals(x)) > _tolerance(goals, slack)).any(axis=0)
        is_bound = np.any(gains != 0, axis=2).T
        is_fixed = is_bound & (is_bound.sum(axis=0) <= (~np.isnan(goals)).sum(axis=0))
        whole = np.array([[not (evidence.values[name] % 1).any()] for name in names])
        uneven = whole & (is_fixed if self.draws is None else loose)
        while uneven.any():
            first = uneven & (np.cumsum(uneven, axis=0) == 1)
            uneven, loose = uneven & ~first, loose & ~first
            x = project(np.where(first, np.round(x), x), loose)[0]
        errors = np.sqrt((gains**2 @ slack**2)[..., 0]).T
        for k, name in enumerate(names):
            self.chosen[name][rows[holds]] = x[k, holds]
            self._revise(name, rows[holds & is_fixed[k]], errors[k, holds & is_fixed[k]])
        return True

    def probabilities(self, name: str) -> np.ndarray:
        """(rows, levels). A formula that rests on fills has the models' own, where there are any."""
        chances = self.chances[name]
        certain = np.where(
            np.isnan(self.cells[name]), np.nan, self.cells[name] == np.c_[: chances.shape[1]]
        ).T
        return np.where(self.guessed[name][:, None], chances, certain)

    def distances(self, ends: Cells, normal: float | None = None) -> Cells:
        """For filled cells, how far their (2, rows) `ends` lie below and above them.

        They are the ends of an interval that spans so many `normal` standard errors, or else those errors.
        """
        found, moved = Cells(), dict(self.cells)
        for name in (name for name in self.rules.order if name in self.rules.fillable):
            value, own = self.cells[name], ends[name]
            if name in self.rules.levels:
                if normal is None and name in self.chances:
                    right = self.chances[name] * (value[:, None] == np.arange(self.chances[name].shape[1]))
                    own = np.tile(1 - right.sum(axis=1), (2, 1))
            elif name not in self.rules.formulas:
                revised = self.revised.get(name, np.nan) * (normal or 1)
                own = np.where(np.isnan(revised), own, revised)
                steps = np.where(_GRID < 0, own[0], own[1]) * _GRID * (1 if normal else 3)
                low, high = self.evidence.ranges.get(name, (-np.inf, np.inf))
                steps = np.clip(value + steps, np.fmin(low, value), np.fmax(high, value))
                moved[name] = np.where(self.filled[name], steps, value)
            else:
                moved[name] = np.where(self.filled[name], self.rules.computed(name, moved), value)
                off = np.nan_to_num(np.broadcast_to(moved[name] - value, (len(_GRID), value.size)))
                carried = np.abs([off.min(axis=0), off.max(axis=0)])
                if normal is None:
                    carried[:] = np.sqrt((_WEIGHTS * off**2).sum(axis=0) / _WEIGHTS.sum())
                # The errors of several parts are correlated. The models' own law of the result knows how.
                parts = sum(
                    self.filled[one] * (1 + (one in self.rules.levels)) for one in self.rules.roots[name]
                )
                direct = np.hypot(own, (value - self.fills[name]) * (normal or 1))
                own = np.where((parts > 1) & (direct[0] > 0), direct, carried)
            found[name] = np.where(self.guessed[name], own, 0.0)
        return found


def _tolerance(observed: np.ndarray, slack: np.ndarray | float) -> np.ndarray:
    return 4 * slack + 1e-6 * np.abs(observed) + 1e-12
