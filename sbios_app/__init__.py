"""The dashboard, the report and the command line. Only `save_figure` and `view` are public."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from sbios_app.figures.saving import save_figure
    from sbios_app.notebook import view

__all__ = ["save_figure", "view"]

_HOMES = {"save_figure": "sbios_app.figures.saving", "view": "sbios_app.notebook"}


def __getattr__(name: str) -> Any:
    # Imported on first use, so that `sbios --help` need not load Matplotlib or Panel.
    if name in _HOMES:
        return getattr(import_module(_HOMES[name]), name)
    raise AttributeError(f"module 'sbios_app' has no attribute {name!r}")
