"""Choose the imputer of a scikit-learn pipeline by cross-validation, on data that come with scikit-learn."""

import numpy as np
from sklearn.datasets import load_breast_cancer
from sklearn.impute import SimpleImputer
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import StandardScaler

from misspa_dask import MissPA


def main() -> None:
    table = load_breast_cancer(as_frame=True).data
    outcome = table.pop("worst radius")
    table = table.mask(np.random.default_rng(0).random(table.shape) < 0.3)

    pipeline = Pipeline([("impute", MissPA()), ("scale", StandardScaler()), ("regress", Ridge())])
    grid = [{"impute": [SimpleImputer()]}, {"impute__ridge": [0.01, 0.1]}]
    search = GridSearchCV(pipeline.set_output(transform="pandas"), grid, cv=3).fit(table, outcome)

    print(f"Best imputer: {search.best_estimator_['impute']}")
    print(f"R² with the mean: {search.cv_results_['mean_test_score'][0]:.2f}")
    print(f"R² with the best: {search.best_score_:.2f}")


if __name__ == "__main__":
    main()
