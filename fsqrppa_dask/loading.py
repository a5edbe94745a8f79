"""Open a saved model."""

from ._types import PathLike
from .estimator import DaskFSQR
from .estimator.scores import Scores
from .persist.model_file import read_model
from .stats.conformal import ConformalInterval, estimator_of
from .stats.distribution import CalibratedQuantiles

AnyModel = DaskFSQR | ConformalInterval | CalibratedQuantiles


def load_model(path: PathLike) -> AnyModel:
    """Open the `DaskFSQR`, `CalibratedQuantiles` or `ConformalInterval` that `save` or ``fsqr fit`` wrote to `path`.

    Files of every earlier release open too. Nothing in the file is executed.
    """
    content = read_model(path)
    if "distribution" in content:
        return CalibratedQuantiles._from_plain(content["distribution"])
    estimator = DaskFSQR._from_plain(content["estimator"])
    return ConformalInterval._from_plain(estimator, content["interval"]) if "interval" in content else estimator


def scores_of(model: AnyModel) -> Scores:
    return model._fitted() if isinstance(model, CalibratedQuantiles) else estimator_of(model)._model
