"""How a result shows itself at a prompt and in a notebook."""

import base64
import html
import tempfile
from collections.abc import Callable
from pathlib import Path

import pandas as pd

_ROWS = 10
_COLUMNS = (
    *("name", "size", "n_positive", "n_negative", "n_selected", "rlar"),
    *("mean_effect", "mean_effect_low", "mean_effect_high", "p_corrected"),
)


def as_html(lines: list[str], draw: Callable[[Path], str], regions: pd.DataFrame) -> str:
    """Sentences, a figure and the leading regions. `draw` writes a PNG and returns its caption."""
    with tempfile.TemporaryDirectory(prefix="sbios-") as scratch:
        path = Path(scratch) / "effect.png"
        caption = html.escape(draw(path))
        picture = base64.b64encode(path.read_bytes()).decode()
    table = regions.sort_values("rank").head(_ROWS).filter(_COLUMNS).dropna(axis="columns", how="all")
    return "".join(
        [
            *(f"<p>{html.escape(line)}</p>" for line in lines),
            f'<img src="data:image/png;base64,{picture}" alt="The effect map" style="max-width: 100%">',
            f"<p><small>{caption}</small></p>",
            table.to_html(index=False, na_rep="", float_format=lambda value: f"{value:.3g}"),
        ]
    )
