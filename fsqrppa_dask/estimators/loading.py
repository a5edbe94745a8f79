"""From a model to the estimator that fitted it."""

from typing import Any

from .._types import PathLike
from ..models.base import Model
from ..models.distribution import Distribution
from ..models.files import read_model
from ..models.folder import Folder
from ..models.interval import Interval
from ..models.levels import Levels
from .calibrated import CalibratedQuantiles
from .conformal import ConformalInterval
from .dask_fsqr import DaskFSQR
from .trait_models import TraitModels

AnyEstimator = DaskFSQR | ConformalInterval | CalibratedQuantiles


def load_model(path: PathLike) -> Any:
    """Open the `DaskFSQR`, `CalibratedQuantiles` or `ConformalInterval` that `save` or ``fsqr fit`` wrote to `path`.

    A folder of many traits opens as the result of `fit_traits`. Files of every earlier release open too. Nothing in
    a file is executed.
    """
    if not Folder.is_at(path):
        return estimator_for(read_model(path))
    folder = Folder(path)
    records = {name: record for name in folder.stems if (record := folder.record(name))}
    return TraitModels(list(folder.stems), records, folder.failed, folder, estimator_for)


def estimator_for(model: Model) -> AnyEstimator:
    match model:
        case Distribution():
            return CalibratedQuantiles(
                None if model.lent is None else DaskFSQR(**model.lent), **model.parameters
            )._adopt(model)
        case Interval():
            lender = DaskFSQR(**model.lent or {})
            return ConformalInterval(lender, model.coverage, model.calibration, random_state=model.random_state)._adopt(
                model
            )
        case Levels():
            return DaskFSQR(**model.lent or {})._adopt(model)
    raise TypeError(f"No estimator fits a {model.kind}.")
