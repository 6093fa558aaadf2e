"""Downloads, as (file name, content). They follow the result's current rule and exposure."""

import io
import re
import zipfile
from collections.abc import Sequence
from pathlib import Path

from sbios_app.figures.brains import Plate
from sbios_app.figures.drawing import encoded
from sbios_app.figures.layers import Painting
from sbios_app.report.page import render_report
from sbios_app.wording import caveat
from sbios_engine.files import table_text
from sbios_engine.result.result import Result
from sbios_engine.scope import Scope

Download = tuple[str, bytes]


def one_map(result: Result, folder: Path, name: str) -> Download:
    """Two hemispheres' files come zipped."""
    stem = name.replace(":", "-")
    files = {_named(result, folder, stem + own[own.index(".") :]): data for own, data in result.map_files(name).items()}
    return files.popitem() if len(files) == 1 else (_named(result, folder, f"{stem}.zip"), _zipped(files))


def region_table(result: Result, folder: Path) -> Download:
    return _named(result, folder, "regions.tsv"), table_text(result.regions()).encode()


def cluster_table(result: Result, folder: Path) -> Download:
    return _named(result, folder, "clusters.tsv"), table_text(result.clusters()).encode()


def figure(result: Result, folder: Path, plate: Plate, paintings: Sequence[Painting], kind: str) -> Download:
    return _named(result, folder, f"figure.{kind}"), encoded(plate.figure(paintings, caveat(result)), kind, plate.dpi)


def everything(result: Result, folder: Path, scope: Scope) -> Download:
    """Every map and table, the report, and a note of what they show."""
    about = [
        result.finding,
        f"Exposure: {result.exposure_name}",
        f"Effect: {result.units}",
        f"Selection: {result.rule_text}",
    ]
    about += [f"Noise: {result.noise_text}", f"Verdict: {result.verdict.headline}"]
    files = result.files() | {"about.txt": "\n".join([*about, *result.warnings, ""]).encode()}
    files["report.html"] = report(result, folder, scope)[1]
    return _named(result, folder, "results.zip"), _zipped(files)


def report(result: Result, folder: Path, scope: Scope) -> Download:
    return _named(result, folder, "report.html"), render_report(result, folder, scope).encode()


def _zipped(files: dict[str, bytes]) -> bytes:
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def _named(result: Result, folder: Path, ending: str) -> str:
    """Says in the name itself if the content is not final."""
    state = "provisional" if result.provisional else "partial" if result.partial else ""
    exposure = result.exposure_name if result.model.terms.n_exposures > 1 else ""
    return re.sub(r"[^\w.-]+", "-", "_".join(filter(None, [folder.name, exposure, state, ending])))
