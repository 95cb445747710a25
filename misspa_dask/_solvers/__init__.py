"""M-steps, partial E-steps, cycles and tuning. Nothing here knows Dask, labels or files."""
