"""What the user asked for, and what tuning chose."""

from dataclasses import dataclass, field, replace

from misspa_dask._em.pattern_sums import CommonPatterns
from misspa_dask._em.waves import Schedule
from misspa_dask._records import record

Settings = dict[str, float]

WIDEST_EXPLICIT = 2048
"""The most features for which T is held whole, unless the user asks for the dense algorithm."""
CANDIDATES = 200
"""The most correlated features, on which the blend's feature-wise models regress."""
_SMALL_FOR_LASSO = 500
_PREDICTORS = 100


@record("method-3")
@dataclass(frozen=True)
class Method:
    kind: str
    """`auto`, `misspa`, `lasso` or `genotypes`."""
    seed: int = 0
    centred: bool = False
    literal: bool = False
    """Whether to take one pattern at a time, as the paper does."""
    waves: int | None = None
    max_iter: int = 100
    tol: float = 1e-4
    ridge: float = 0.0
    leave_out: bool = False
    """Whether the literal M-step leaves out the pattern's own share of T."""
    penalties: tuple[float, ...] = ()
    """The lasso's penalties to choose from, in descending order; none means the default grid."""
    max_predictors: int | str | None = "auto"
    mechanism: str = "random"
    """As the user gave it: `auto`, `random` or `censored`."""

    @property
    def blends(self) -> bool:
        """Whether it weighs several models and chooses their settings, and keeps fills in a natural range."""
        return self.kind == "auto"

    @property
    def is_tuned(self) -> bool:
        """Whether the user has left the settings to the search."""
        return self.blends or (self.kind == "lasso" and not self.penalties)

    @property
    def searches(self) -> bool:
        """Whether there is more than one setting to choose from."""
        return self.is_tuned or len(self.penalties) > 1

    @property
    def is_unpenalised(self) -> bool:
        return self.kind == "misspa" and self.ridge == 0

    @property
    def needs_whole_t(self) -> bool:
        return self.kind == "misspa" or self.literal or (self.kind == "lasso" and self.max_predictors is None)

    def is_wide(self, n: int, p: int) -> bool:
        """Whether T stays implicit in a matrix, or a user's panel, of this shape."""
        if self.needs_whole_t or n >= p or n > WIDEST_EXPLICIT:
            return False
        return self.blends or self.max_predictors != "auto" or p > _SMALL_FOR_LASSO

    def predictors(self, wide: bool, p: int) -> int | None:
        if self.blends:
            return CANDIDATES
        if isinstance(self.max_predictors, str):
            return _PREDICTORS if wide else None if p <= _SMALL_FOR_LASSO else _SMALL_FOR_LASSO
        return self.max_predictors

    def for_trials(self) -> "Method":
        """Trials only have to rank settings, so they need not converge as far as the user's fit."""
        loosest = 1e-4 if self.kind == "lasso" else 1e-2
        return replace(self, max_iter=min(self.max_iter, 20), tol=max(self.tol, loosest))

    def schedule(self, bootstrap: tuple[int, ...] | None) -> Schedule:
        return Schedule(self.max_iter, self.tol, self.waves, self.centred, bootstrap, self.blends)


@record("choice")
@dataclass(frozen=True)
class Choice:
    wide: bool
    settings: dict[str, Settings]
    """The settings of each model that is run, in the order in which they are."""
    weights: dict[str, float]
    guide: dict[str, float] = field(default_factory=dict)
    """The blend of earlier models that fills the predictors of the later ones."""
    twins: bool = False
    """Whether a feature with a near copy is filled from that copy."""
    in_blocks: bool = False
    """Whether most gaps come in blocks."""
    patterns: CommonPatterns | None = None
    """The patterns of gaps that hold most rows, if a few do."""
