"""`python -m misspa_dask` is the `misspa` command."""

import sys

from misspa_dask._cli.main import main

if __name__ == "__main__":
    sys.exit(main())
