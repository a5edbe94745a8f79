"""One self-contained HTML page about a model, the models of many traits, or a scan."""

from .model import model_page, subgroups_of
from .overview import overview_page
from .scan import scan_page

__all__ = ["model_page", "overview_page", "scan_page", "subgroups_of"]
