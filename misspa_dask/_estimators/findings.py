"""What a fit warns its user of."""

import shlex
from collections.abc import Collection, Sequence
from decimal import ROUND_FLOOR, Context

import numpy as np

from misspa_dask._detection.curve import Curve
from misspa_dask._detection.mechanism import ABSENT, SUSPECTED
from misspa_dask._em.waves import History
from misspa_dask._estimators.categories import warnings_about
from misspa_dask._estimators.genotypes import coding_warnings
from misspa_dask._execution.fit import Fit
from misspa_dask._kinds.bounds import has_few_values
from misspa_dask._kinds.catalogue import continuous
from misspa_dask._kinds.features import FEWEST_TO_MODEL
from misspa_dask._kinds.scales import LINEAR
from misspa_dask._models.blend import Blend
from misspa_dask._statistics.placeholders import placeholders

_MOST_NAMED = 10


def _name(place: int, labels: np.ndarray | None) -> str:
    return str(place) if labels is None else repr(str(labels[place]))


def _named(kind: str, count: int, places: Sequence[int] | np.ndarray, labels: np.ndarray | None) -> str:
    names = [_name(place, labels) for place in places[:_MOST_NAMED]]
    more = f" and {count - len(names):,} more" if count > len(names) else ""
    return f"{count:,} {kind}{'s' * (count > 1)} ({', '.join(names)}{more})"


def history(fit: Fit) -> History:
    """The cycles of the window furthest from convergence; of its sample, where the driver holds no model."""
    known = [part.history for part in fit.parts if isinstance(part, Blend)]
    known = known or [tuning.history for tuning in fit.tunings]
    return max(known, key=lambda found: (not found.converged, len(found.changes)))


def curves(fit: Fit) -> list[Curve]:
    """The curves of the windows whose models the driver holds."""
    detections = (part.detection for part in fit.parts if isinstance(part, Blend))
    return [detection.curve for detection in detections if detection and detection.curve]


def unmodelled(fit: Fit) -> dict[str, np.ndarray]:
    count, left = fit.survey.count, np.isnan(fit.features.plain)
    rare = (count > 0) & (count < min(FEWEST_TO_MODEL, fit.survey.rows)) & ~left & ~fit.features.modelled
    return {"empty": (count == 0) & (fit.survey.gaps > 0), "skipped": left & (count > 0), "rare": rare}


def never_observed(fit: Fit, labels: np.ndarray | None) -> list[str]:
    empty, filled, constant = unmodelled(fit)["empty"], ~np.isnan(fit.features.plain), fit.controls.fill_empty
    left = "Left missing; fill_empty (--fill-empty) gives a constant."
    fates = {
        left if constant is None else f"Filled with {constant}.": empty & ~filled,
        "Filled as too low to detect, since another group has them.": empty & filled,
    }
    return [
        f"Never observed: {_named('feature', int(chosen.sum()), np.flatnonzero(chosen), labels)}. {fate}"
        for fate, chosen in fates.items()
        if chosen.any()
    ]


def about(
    fit: Fit,
    samples: np.ndarray | None,
    features: np.ndarray | None,
    fills_empty_samples: bool,
    codes: Collection[float],
) -> list[str]:
    """The `codes` are named by column elsewhere, since they are true values in other columns."""
    survey, controls, found = fit.survey, fit.controls, []
    texts = {
        "skipped": f"More gaps than max_feature_missing={controls.max_feature_missing} allows: {{}}. "
        "Left as they are.",
        "rare": "Observed only once or twice: {}. Filled with the mean of those values.",
    }
    for kind, chosen in unmodelled(fit).items():
        if kind in texts and chosen.any():
            found.append(
                texts[kind].format(_named("feature", int(chosen.sum()), np.flatnonzero(chosen), features))
            )
    if survey.rows == 1:
        found.append("There is only one sample, so nothing can be learned about how the features vary.")
    elif (rows := survey.skipped_samples).count:
        named = _named("sample", rows.count, rows.first, samples)
        found.append(
            f"More gaps than max_sample_missing={controls.max_sample_missing} allows: {named}. "
            "Left as they are."
        )
    elif (rows := survey.empty_samples).count and survey.count.any() and fills_empty_samples:
        named = _named("sample", rows.count, rows.first, samples)
        unless = "" if fit.description.limits is None else ", unless they have limits"
        found.append(f"Never observed: {named}. Filled with the features' means{unless}.")
    found += (
        _seen_apart(fit, features)
        + _few_values(fit, features)
        + _gross_errors(fit, features)
        + _placeholders(fit, codes)
        + warnings_about(fit)
    )
    return (
        found
        + _beyond_limits(fit, features)
        + _doubtful_limits(fit, features)
        + coding_warnings(fit)
        + unconverged(fit)
    )


def _gross_errors(fit: Fit, labels: np.ndarray | None) -> list[str]:
    if (fences := fit.features.fences) is None:
        return []
    places = np.flatnonzero(np.isfinite(fences[:, 1]))
    return [
        f"A few values far outside all the others, which their rows do not bear out: "
        f"{_named('feature', places.size, places, labels)}, in the first below {fences[places[0], 0]:.3g} or "
        f"above {fences[places[0], 1]:.3g}. Check them. They are kept, but nothing is learnt from them."
    ]


def _beyond_limits(fit: Fit, labels: np.ndarray | None) -> list[str]:
    if (known := fit.description.limits) is None:
        return []
    least, most = fit.description.ends(fit.first_survey)
    slack = 1e-6 * np.fmax(np.abs(least), np.abs(most))
    beyond = (least < known.lower - slack) | (most > known.upper + slack)
    beyond &= (known.loss == 0) & (fit.survey.gaps > 0)
    if not beyond.any():
        return []
    named = _named("feature", int(beyond.sum()), np.flatnonzero(beyond), labels)
    return [
        f"Observed beyond their own detection limits: {named}. Their gaps are still filled beyond those "
        "limits. If they have another cause, leave the limits out."
    ]


def _doubtful_limits(fit: Fit, labels: np.ndarray | None) -> list[str]:
    reasons, found = fit.description.reasons("curve"), []
    if (suspected := np.flatnonzero(reasons.are(SUSPECTED))).size:
        first, least = suspected[0], fit.description.ends(fit.first_survey)[0]
        name, limit = first if labels is None else str(labels[first]), _rounded_down(least[first])
        found.append(
            f"Perhaps cut off at a detection limit: {_named('feature', suspected.size, suspected, labels)}. "
            "The values end where the share of gaps would put one, but a natural bound looks the same, "
            "so the gaps are filled as random. If they are too low to detect, say so with lower_limit "
            f"(--lower-limit {shlex.quote(f'{name}={limit}')})."
        )
    if reasons.are(ABSENT).any() and fit.method.mechanism == "auto":
        found.append(
            "A few features are absent from the same samples, and are filled there as too low to detect. "
            "Nothing else shows a detection limit. If they were not measured, use mechanism='random' "
            "(--mechanism random)."
        )
    if flat := [curve for curve in curves(fit) if curve.is_flat]:
        found.append(
            f"The detection curve is flat: its softness is {flat[0].softness / flat[0].values.unit:.0f} "
            "times the values' spread, so gaps are filled much as random ones. If they are low values, "
            "state the limits with lower_limit (--lower-limit)."
        )
    return found


def _rounded_down(value: float) -> str:
    return f"{Context(4, ROUND_FLOOR).create_decimal(repr(float(value))):f}"


def _meet_in_subjects(fit: Fit, index: int) -> bool:
    """Whether each pair that lies apart has a constant, which is carried to the other's rows."""
    if not (subjects := fit.tunings[index].subjects) or not (overlap := fit.tunings[index].overlap):
        return False
    varying = ~subjects.constant[fit.window(index).features.places]
    return not ((overlap.features & varying).any(axis=1) & (overlap.strangers & varying).any(axis=1)).any()


def _seen_apart(fit: Fit, labels: np.ndarray | None) -> list[str]:
    apart, pair = [], ""
    for index, tuning in enumerate(fit.tunings):
        if tuning.overlap is not None and not _meet_in_subjects(fit, index):
            modelled = fit.window(index).modelled
            apart.append(modelled[tuning.overlap.features.any(axis=0)])
            pair = pair or " and ".join(_name(modelled[place], labels) for place in tuning.overlap.example())
    # Features that apply to different samples are meant to lie apart.
    if not apart or fit.description.stated("idle")[np.concatenate(apart)].all():
        return []
    others = np.unique(np.concatenate(apart)).size - 2
    return [
        f"Rarely or never seen together: the features {pair}{f', among {others:,} more' * (others > 0)}. "
        "Nothing shows how they are related, so they do not predict each other, and a gap with no other "
        "predictor gets its feature's mean. Only samples that have both could change that."
    ]


def _few_values(fit: Fit, labels: np.ndarray | None) -> list[str]:
    few = has_few_values(fit.survey) & fit.features.modelled & (fit.survey.gaps > 0)
    few &= continuous(fit.description) & ~fit.description.stated("kind")
    if not fit.method.blends or not few.any():
        return []
    return [
        f"Only a few distinct values: {_named('feature', int(few.sum()), np.flatnonzero(few), labels)}. "
        "Their fills stay within the observed range, but may fall between its values. For valid levels, "
        "name them in categorical (--categorical)."
    ]


def _placeholders(fit: Fit, codes: Collection[float]) -> list[str]:
    description = fit.description
    in_own_units = description.scale.are(LINEAR) | description.guessed("scale")
    survey = fit.first_survey.of_features(continuous(description) & in_own_units)
    ends = survey.minimum, survey.maximum, survey.at_minimum, survey.at_maximum
    return placeholders(survey.count, survey.mean, survey.sd, *ends, codes)


def converged(fit: Fit, run: History) -> bool:
    return run.converged or run.changes[-1] <= fit.method.tol


def unconverged(fit: Fit) -> list[str]:
    run = history(fit)
    # The fits to the sample stop sooner than the user's, so only one that used all its cycles is a sign.
    only_sampled = not any(isinstance(part, Blend) for part in fit.parts)
    if converged(fit, run) or (only_sampled and len(run.changes) < fit.method.max_iter):
        return []
    remedy = "The held-out error still says how good the fills are."
    if not fit.method.blends:
        remedy = "Raise max_iter or tol, or use a larger penalty or ridge."
    return [
        f"Stopped after {len(run.changes)} cycle(s) without converging: the last change was "
        f"{run.changes[-1]:.3g}, and the tolerance is {fit.method.tol:.3g}. {remedy}"
    ]
