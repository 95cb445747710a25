"""What a running command shows on standard error: bars on a terminal, and plain lines in a log."""

import logging
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

Listener = Callable[[str, int, int], None]

_SECONDS_BETWEEN_LINES = 10

logger = logging.getLogger("misspa_dask")


class _Handler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        # Looked up each time, because the bars redirect the stream in order to stay below the text.
        prefix = "misspa: warning: " if record.levelno >= logging.WARNING else ""
        print(prefix + record.getMessage(), file=sys.stderr, flush=True)


@contextmanager
def showing_progress(quiet: bool = False) -> Iterator[Listener]:
    """Show the log, and yield the listener for `progress`."""
    with ExitStack() as stack:
        handler = _Handler()
        stack.callback(logger.setLevel, logger.level)
        stack.callback(logger.removeHandler, handler)
        logger.addHandler(handler)
        logger.setLevel(logging.WARNING if quiet else logging.INFO)
        yield stack.enter_context(_bars()) if sys.stderr.isatty() and not quiet else _Lines()


class _Lines:
    """A line when a phase first starts, and then one now and again."""

    def __init__(self) -> None:
        self._started = self._last = time.monotonic()
        self._seen: set[str] = set()

    def __call__(self, phase: str, done: int, total: int) -> None:
        now = time.monotonic()
        if phase not in self._seen or now - self._last >= _SECONDS_BETWEEN_LINES:
            self._seen.add(phase)
            self._last = now
            logger.info("%s", f"[{now - self._started:.0f} s] {phase}: {done:,} of {total:,}")


@contextmanager
def _bars() -> Iterator[Listener]:
    from rich import progress
    from rich.console import Console

    display = progress.Progress(
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.MofNCompleteColumn(),
        progress.TimeElapsedColumn(),
        progress.TimeRemainingColumn(),
        console=Console(stderr=True, soft_wrap=True),
        transient=True,
        redirect_stdout=False,
    )
    bar, shown = display.add_task("", visible=False), ("", 0)

    def show(phase: str, done: int, total: int) -> None:
        nonlocal shown
        if phase != shown[0] or done < shown[1]:
            display.reset(bar, description=phase, total=total, completed=done, visible=True)
        display.update(bar, completed=done, total=total)
        shown = phase, done

    with display:
        yield show
