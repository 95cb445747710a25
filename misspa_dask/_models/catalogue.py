"""All the models, in the order in which they are fitted."""

from misspa_dask._errors import MisspaError
from misspa_dask._models.dense import DenseModel
from misspa_dask._models.factor import CYCLES, FactorModel
from misspa_dask._models.haplotypes import HaplotypeModel
from misspa_dask._models.lasso import LassoModel
from misspa_dask._models.method import Method, Settings
from misspa_dask._models.mixture import MixtureModel
from misspa_dask._models.model import Model
from misspa_dask._models.neighbour_centred import NeighbourCentredModel
from misspa_dask._models.sparse import SparseModel
from misspa_dask._models.weighted_ridge import WeightedRidgeModel

MODELS: tuple[Model, ...] = (
    DenseModel(),
    MixtureModel(),
    LassoModel(),
    SparseModel(),
    WeightedRidgeModel(),
    NeighbourCentredModel(),
    HaplotypeModel(),
)
_FACTOR_MODEL = FactorModel()
"""It takes the dense model's place in a window where that is dear."""


def model_named(name: str, settings: Settings, wide: bool = False, censored: bool = False) -> Model:
    if name == _FACTOR_MODEL.name and CYCLES in settings:
        return _FACTOR_MODEL
    for model in MODELS:
        if model.name == name and model.suits(wide, censored):
            return model
    known = ", ".join(dict.fromkeys(model.name for model in MODELS))
    raise MisspaError(
        f"There is no model {name!r}, only {known}. If a newer release stored it, upgrade misspa-dask."
    )


def models_of(method: Method, wide: bool, censored: bool = False, dear: bool = False) -> list[Model]:
    models = [model for model in MODELS if method.kind in model.methods and model.suits(wide, censored)]
    if not models:
        kinds = ", ".join(sorted({kind for model in MODELS for kind in model.methods}))
        raise MisspaError(f"There is no method {method.kind!r}. Choose from {kinds}.")
    return [_FACTOR_MODEL, *models[1:]] if dear else models


def lead_model(method: Method) -> Model:
    """The method's first model, which sets how the matrix is cut and gone through."""
    return models_of(method, False)[0]
