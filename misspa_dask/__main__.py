"""`python -m misspa_dask` is the `misspa` command."""

import sys

from misspa_dask._cli.main import console

if __name__ == "__main__":
    sys.exit(console())
