"""How far a job has come, for whoever wants to show it."""

from collections.abc import Callable

Listener = Callable[[str, int, int], None]
"""Called on the driver with a phase's name, its finished steps and all its steps."""


def silent(phase: str, done: int, total: int) -> None:
    """The listener that shows nothing."""
