"""Open a saved model."""

from ._types import PathLike
from .estimator import DaskFSQR
from .persist.model_file import read_model
from .stats.conformal import ConformalInterval


def load_model(path: PathLike) -> DaskFSQR | ConformalInterval:
    """Whichever was saved at `path`. Nothing in the file is executed."""
    content = read_model(path)
    estimator = DaskFSQR._from_plain(content["estimator"])
    return ConformalInterval._from_plain(estimator, content["interval"]) if "interval" in content else estimator
