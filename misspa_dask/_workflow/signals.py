"""Stopping in good order when a batch system or a closed terminal asks for it."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def exiting_on_signals() -> Iterator[None]:
    """Turn SIGTERM and SIGHUP into SystemExit, so that jobs are cancelled and locks released.

    A signal that the program handles itself, or ignores as under nohup, is left alone.
    """

    def stop(number: int, frame: object) -> None:
        # Batch systems signal a job more than once, which must not cut the cleaning up short.
        signal.signal(number, signal.SIG_IGN)
        raise SystemExit(128 + number)

    previous = {}
    if threading.current_thread() is threading.main_thread():
        for name in ("SIGTERM", "SIGHUP"):
            number = getattr(signal, name, None)
            if number is not None and signal.getsignal(number) is signal.SIG_DFL:
                previous[number] = signal.signal(number, stop)
    try:
        yield
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)
