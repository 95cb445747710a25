"""`misspa impute`: fit a model to the input, and write the input with its gaps filled."""

import argparse
from typing import Any

import misspa_dask
from misspa_dask._cli import flags, job_result, progress
from misspa_dask._options.files import ImputeFileOptions

EXAMPLES = {
    "Fill a table. Nothing needs tuning.": "gaps.csv filled.csv",
    "See how far to trust the fills.": "gaps.csv filled.csv --standard-error --report trust.html",
    "The samples are columns, and 0 marks a gap.": "in.tsv out.tsv --samples-in columns --missing-value 0",
    "Fill text columns too, and leave one out.": "cohort.xlsx filled.xlsx --categorical --exclude visit",
    "Multiple imputation, for tests and intervals.": "gaps.csv filled.csv --draws 20",
    "A large job, which goes on where it was stopped.": "big.zarr filled.zarr --workers 8 --resume",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    flags.add_method(parser)
    flags.add(parser, ImputeFileOptions, "source", "destination")


def run(args: argparse.Namespace) -> int:
    with progress.showing_progress(args.quiet) as listener:
        result = misspa_dask.impute_file(**flags.keywords(args), progress=listener)
    job_result.show(args, result, _summary)
    return 0


def _summary(summary: dict[str, Any]) -> list[str]:
    samples, features, gaps = summary["samples"], summary["features"], summary["missing"]
    share = gaps / (samples * features)
    weights = {name: choice["weight"] for name, choice in summary.get("choices", {}).items()}
    blend = ", ".join(f"{name.replace('_', ' ')} {weight:.2f}" for name, weight in weights.items() if weight)
    detail = f" ({blend})" if summary["method"] == "auto" and blend else ""
    for split in ("groups", "variables"):
        detail += f", in {len(summary[split])} {split}" if split in summary else ""
    return [
        f"Input: {samples:,} samples x {features:,} features, with {gaps:,} gaps ({share:.1%}).",
        f"Method: {summary['method']}{detail}.",
        *_subjects(summary.get("subjects")),
        *_observation(summary),
        _held_out(summary),
        *_wrong_calls(summary.get("calls")),
    ]


def _subjects(found: dict[str, Any] | None) -> list[str]:
    if found is None:
        return []
    count, constant = found["count"], found["constant"]
    rows = ("one series" if count == 1 else f"{count:,} subjects") + ", with times" * found["time"]
    names = ", ".join(map(repr, constant[:10])) + f" and {len(constant) - 10:,} more" * (len(constant) > 10)
    return [f"Rows: {rows}." + f" Constant within subjects: {names}." * bool(constant)]


def _wrong_calls(calls: dict[str, Any] | None) -> list[str]:
    if calls is None:
        return []
    ranges = ", ".join(
        f"{part['wrong']:.2%} at {100 * part['from']:g} to {100 * part['to']:g}%"
        for part in calls["by_minor_allele_frequency"]
    )
    return [
        f"Wrong held-out calls: {calls['wrong']:.2%}, against {calls['wrong_by_frequency_alone']:.2%} for "
        "each variant's commonest genotype.",
        f"By minor allele frequency: {ranges}.",
    ]


def _observation(summary: dict[str, Any]) -> list[str]:
    mechanism, scale, lines = summary.get("mechanism"), summary.get("scale"), []
    if scale and scale["chosen"]:
        lines.append(
            f"Scale: {scale['name']}, chosen for {scale['features']:,} features (--scale linear forbids it)."
        )
    if mechanism and mechanism["found"] != "random":
        limits = mechanism["features_with_limits"]
        known = f"{limits:,} features have known limits" if limits else "as --mechanism says"
        lines.append(
            f"Gaps: beyond a detection limit, {'since ' if mechanism['evidence'] or limits else ''}"
            f"{mechanism['evidence'] or known}. Held-out cells cannot check how far that moves the fills."
        )
    return lines


def _held_out(summary: dict[str, Any]) -> str:
    error = summary["held_out_error"]
    baseline = summary["mean_fill_error"]
    windows = summary.get("windows", {})
    if error is None or baseline is None:
        return "Held-out error: too few observed cells to measure it."
    spread = ""
    if windows.get("count", 1) > 1 and windows.get("held_out_error"):
        least, greatest = windows["held_out_error"]
        spread = f" (from {least:.3f} to {greatest:.3f} in {windows['count']:,} windows)"
    return f"Held-out error (NRMSE): {error:.3f}{spread}, against {baseline:.3f} for mean filling."
