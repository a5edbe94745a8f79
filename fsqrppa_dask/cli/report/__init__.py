"""One self-contained HTML page about a model or a scan, or about those of many traits."""

from .model import model_page, subgroups_of
from .overview import overview_page
from .scan import scan_page
from .scans import scans_page

__all__ = ["model_page", "overview_page", "scan_page", "scans_page", "subgroups_of"]
