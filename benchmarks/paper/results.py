"""Finished runs, kept one a line so that the reproduction can be stopped and taken up again."""

import json
from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np


class Results:
    def __init__(self, path: Path) -> None:
        self._path = path
        self._runs: dict[tuple[str, str, str], dict[int, dict[str, Any]]] = defaultdict(dict)
        for line in path.read_text("utf-8").splitlines() if path.exists() else []:
            entry = json.loads(line)
            self._runs[tuple(entry["key"])][entry["run"]] = entry["result"]

    def has(self, key: tuple[str, str, str], run: int) -> bool:
        return run in self._runs[key]

    def add(self, key: tuple[str, str, str], run: int, result: dict[str, Any]) -> None:
        self._runs[key][run] = result
        with self._path.open("a", encoding="utf-8") as file:
            print(json.dumps({"key": key, "run": run, "result": result}), file=file)

    def get(self, key: tuple[str, str, str], field: str = "nrmse") -> np.ndarray:
        """One field of every finished run, in the order of the runs."""
        return np.array([result[field] for _, result in sorted(self._runs[key].items())])
