"""Fill protein intensities in an AnnData, each batch on its own. Needs the extra `anndata`."""

import anndata
import numpy as np
import pandas as pd

from misspa_dask import AutoImputer


def main() -> None:
    rng = np.random.default_rng(0)
    batch = np.repeat([0, 1], 100)
    logs = rng.normal(size=(200, 3)) @ rng.normal(size=(3, 20)) + rng.normal(10, 1, (2, 20))[batch]
    truth = np.exp((logs + 0.3 * rng.normal(size=logs.shape)) / 2)
    gaps = rng.random(truth.shape) < 0.1
    cells = anndata.AnnData(
        np.where(gaps, np.nan, truth), obs=pd.DataFrame({"batch": batch}, [f"cell{i}" for i in range(200)])
    )

    imputer = AutoImputer(scale="log").fit(cells, groups="batch")
    cells = imputer.transform(cells)  # adds the layer "imputed"
    cells = imputer.standard_error(cells)  # adds "imputed_standard_error"

    miss = np.abs(cells.layers["imputed"] - truth)[gaps]
    print(cells)
    print(
        f"Within two standard errors: {np.mean(miss < 2 * cells.layers['imputed_standard_error'][gaps]):.2f}"
    )


if __name__ == "__main__":
    main()
