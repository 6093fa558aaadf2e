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
from sbios_app.state.shown import Shown
from sbios_app.wording import caveat, label
from sbios_engine.files import table_text
from sbios_engine.folder.homes import all_files, home_of, joint_home_of
from sbios_engine.result.result import Result
from sbios_engine.result.sentences import rule_tag
from sbios_engine.scope import Scope
from sbios_engine.studies.saved_checks import Check, checks_of

Download = tuple[str, bytes]


def one_map(result: Result, folder: Path, name: str) -> Download:
    """Two hemispheres' files come zipped."""
    stem = name.replace(":", "-")
    files = {_named(result, folder, stem + own[own.index(".") :]): data for own, data in result.map_files(name).items()}
    return files.popitem() if len(files) == 1 else (_named(result, folder, f"{stem}.zip"), _zipped(files))


def region_table(result: Result, folder: Path) -> Download:
    result.model.terms.require_shareable()
    return _named(result, folder, "regions.tsv"), table_text(result.regions()).encode()


def cluster_table(result: Result, folder: Path) -> Download:
    result.model.terms.require_shareable()
    return _named(result, folder, "clusters.tsv"), table_text(result.clusters()).encode()


def figure(result: Result, folder: Path, plate: Plate, paintings: Sequence[Painting], kind: str) -> Download:
    result.model.terms.require_shareable()
    return _named(result, folder, f"figure.{kind}"), encoded(plate.figure(paintings, caveat(result)), kind, plate.dpi)


def everything(result: Shown, folder: Path, scope: Scope) -> Download:
    """Every exposure's maps, tables and checks, laid out as in a run's folder; the report; and a note of them."""
    whole = result.whole
    files, checks = all_files(whole), checks_of(whole, folder, scope)
    for check in checks:
        files |= {name: table_text(table).encode() for name, table in check.tables(result.saved.settings).items()}
    files |= {"about.txt": _about(whole, checks).encode(), "report.html": report(result, folder, scope)[1]}
    return _named(result, folder, "results.zip", of_exposure=False), _zipped(files)


def report(result: Shown, folder: Path, scope: Scope) -> Download:
    page = render_report(result.whole, folder, scope)
    return _named(result, folder, "report.html", of_exposure=False), page.encode()


def _about(whole: Result, checks: list[Check]) -> str:
    homes = [(one, joint_home_of(one)) for one in whole.joint_tests]
    homes += [(one, home_of(one)) for one in whole.each_exposure]
    lines = []
    for one, home in homes:
        lines += [one.finding, f"Exposure: {one.exposure_name}", f"Folder: {home}", f"Effect: {one.units}"]
        lines += [f"Selection: {one.rule_text}", f"Noise: {one.noise_text}", ""]
    lines += [f"{label(check.name)} of {check.about}: {check.verdict[1]}" for check in checks]
    return "\n".join([*lines, f"Verdict: {whole.verdict.headline}", *whole.all_warnings, ""])


def _zipped(files: dict[str, bytes]) -> bytes:
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def _named(result: Result, folder: Path, ending: str, of_exposure: bool = True) -> str:
    """A table does not say what it is of, so its name does: the exposure, another rule, and if it is not final."""
    parts = [folder.name]
    if of_exposure and result.model.terms.n_exposures > 1:
        parts.append(result.exposure_name)
    if isinstance(result, Shown):
        parts.append(rule_tag((result if of_exposure else result.whole).settings, result.saved.settings))
    if result.partial:
        parts.append("provisional" if result.provisional else "partial")
    return re.sub(r"[^\w.-]+", "-", "_".join(filter(None, [*parts, ending])))
