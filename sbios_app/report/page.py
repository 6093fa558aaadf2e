"""Putting the report together."""

from dataclasses import dataclass
from datetime import date
from pathlib import Path
from typing import Any

import jinja2
import pandas as pd

from sbios_app.figures import drawing
from sbios_app.figures.maps import Maps, Picture
from sbios_app.report import tables
from sbios_app.report.commands import commands
from sbios_app.report.methods import PAPER, methods_text
from sbios_app.report.tables import TextTable
from sbios_app.wording import caveat, count, no_evidence, number, rlar_caveat
from sbios_engine.errors import InputError
from sbios_engine.folder.answers import list_answers, origin_of
from sbios_engine.folder.reader import RunReader, read_summary
from sbios_engine.result.result import Result
from sbios_engine.result.sentences import (
    describe_errors,
    describe_groups,
    describe_permutations,
    describe_voxelwise,
    p_text,
)
from sbios_engine.result.sizes import describe_mean
from sbios_engine.scope import ANYWHERE, Scope
from sbios_engine.studies.saved_checks import checks_of

_MOST_CLUSTERS = 200


@dataclass(frozen=True)
class _Section:
    """One exposure's part, or a joint test's."""

    result: Result
    n_selected: int
    n_clusters: int
    findings: list[Picture]
    clusters: TextTable
    peaks: TextTable
    regions: TextTable
    mean: str
    means: TextTable | None
    estimates: list[Picture]
    groups: str
    permutations: str
    corrected: list[Picture]
    masses: TextTable | None

    @classmethod
    def of(cls, result: Result, maps: Maps) -> "_Section":
        clusters = tables.clusters(result)
        return cls(
            result,
            int((result.values("selected") != 0).sum()),
            len(clusters),
            maps.findings(result),
            TextTable.of(clusters.head(_MOST_CLUSTERS)),
            TextTable.of(tables.peaks(result).head(_MOST_CLUSTERS)),
            tables.regions(result),
            describe_mean(result),
            tables.regional_means(result),
            maps.estimates(result),
            describe_groups(result) or describe_errors(result),
            describe_permutations(result),
            maps.corrected(result),
            TextTable.of(result.cluster_mass().head(_MOST_CLUSTERS)) if result.model.permuted else None,
        )


def render_report(result: Result, folder: Path | str, scope: Scope = ANYWHERE) -> str:
    """HTML for every test of `result`, under its current selection rule. It loads nothing and has no script.

    `folder` is the run's, and supplies the package versions, its answers and any saved checks.
    """
    result.model.terms.require_shareable()
    folder, model, maps = Path(folder).absolute(), result.model, Maps(result)
    versions = _versions(folder, scope)
    version = versions.get("sbios", "(unknown version)")
    origin = origin_of(read_summary(folder, scope))
    page = _template().render(
        result=result,
        bearings=maps.bearings,
        no_evidence=no_evidence,
        rlar_caveat=rlar_caveat(result),
        model=model,
        settings=result.settings,
        posterior=result.posterior,
        name=folder.name,
        today=date.today().isoformat(),
        version=version,
        versions=versions,
        status="provisional" if result.provisional else "partial" if result.partial else None,
        sections=[_Section.of(one, maps) for one in (*result.joint_tests, *result.each_exposure)],
        findings=zip(result.each_finding, result.findings, strict=True),
        title=_title(result),
        origin=origin and origin.run_folder(folder).name,
        answers=_answers(folder, scope),
        coverage=maps.coverage(result),
        n_complete=int((model.fits.coverage == 1).sum()),
        dropped_subjects=TextTable.of(
            pd.DataFrame(model.remarks.dropped_subjects.items(), columns=[result.row_noun.capitalize(), "Reason"])
        ),
        dropped_voxels=TextTable.of(pd.DataFrame(model.remarks.dropped_voxels.items(), columns=["Reason", "Voxels"])),
        methods=methods_text(result, version),
        paper=PAPER,
        commands=commands(result, folder, scope),
        options=tables.settings_table(result.settings),
        checks=checks_of(result, folder, scope),
        text_table=TextTable.of,
        **_convergence(result),
        **_scores(result),
    )
    return result.worded(page)


def _title(result: Result) -> str:
    """A term of several columns is named once."""
    if result.model.question:
        return f"Question: {result.exposure_name}"
    if result.exposures == ("intercept",):
        return "One-sample test"
    return "Effect of " + ", ".join(
        dict.fromkeys((one.joint_test or one).exposure_name for one in result.each_exposure)
    )


def _answers(folder: Path, scope: Scope) -> TextTable:
    rows = [
        [origin.text, _finding(home, scope), home.relative_to(folder).as_posix()]
        for home, origin in list_answers(folder, scope).items()
    ]
    return TextTable(["Question", "Finding", "Folder"], [False] * 3, rows)


def _finding(answer: Path, scope: Scope) -> str:
    try:
        result = RunReader(answer, scope).snapshot().result
    except InputError as error:
        return f"It could not be read: {error}"
    if result is None:
        return "It has no results yet."
    return f"{caveat(result)}. {result.finding}" if caveat(result) else result.finding


def _versions(folder: Path, scope: Scope) -> dict[str, str]:
    """Those that made the run, which need not be those installed here."""
    versions = read_summary(folder, scope).get("versions")
    return versions if isinstance(versions, dict) else {}


def _convergence(result: Result) -> dict[str, Any]:
    posterior = result.posterior
    if posterior is None:
        return {}
    return {
        "traces": drawing.traces(posterior.traces) if len(posterior.traces.iterations) else None,
        "mixing": tables.mixing(posterior.diagnostics[-1]) if posterior.diagnostics else None,
    }


def _scores(result: Result) -> dict[str, Any]:
    scores = result.scores()
    if scores is None:
        return {"scores": None}
    return {"scores": scores, "roc": drawing.roc_curve(scores.roc), "by_rule": TextTable.of(scores.by_rule)}


def _template() -> jinja2.Template:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("sbios_app.report", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
    )
    environment.filters.update(count=count, number=number, p=p_text, voxelwise=describe_voxelwise, whole="{:,}".format)
    return environment.get_template("report.html")
