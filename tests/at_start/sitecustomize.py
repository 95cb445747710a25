"""Run by each process that a test starts, most of whose life would go on collecting garbage among imports."""

import atexit
import gc

gc.set_threshold(50_000, 10, 10)
atexit.register(gc.freeze)
