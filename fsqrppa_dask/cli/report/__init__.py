"""One self-contained HTML page about a model or a scan."""

from .model import model_page
from .scan import scan_page

__all__ = ["model_page", "scan_page"]
