"""The dashboard, the report and the command line. Only `save_figure` is public."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from sbios_app.figures.saving import save_figure

__all__ = ["save_figure"]


def __getattr__(name: str) -> Any:
    # Imported on first use, so that `sbios --help` need not load Matplotlib.
    if name in __all__:
        from sbios_app.figures.saving import save_figure

        return save_figure
    raise AttributeError(f"module 'sbios_app' has no attribute {name!r}")
