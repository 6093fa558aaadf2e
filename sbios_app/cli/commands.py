"""The commands. Each hands its options to the engine and prints the outcome."""

import signal
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer

from sbios_app.cli.ask import ask
from sbios_app.cli.figure import figure
from sbios_app.cli.options import (
    Moved,
    Out,
    Overwrite,
    RunFolder,
    Scheduler,
    Workers,
    count_option,
    given,
    with_settings,
)
from sbios_app.cli.screen import screen
from sbios_app.cli.terminal import bars, say, say_table, watch
from sbios_engine.errors import InputError
from sbios_engine.scope import ANYWHERE
from sbios_engine.settings import RULE_OPTIONS, SUMMARY_OPTIONS, Settings, group_of

app = typer.Typer(
    help="Bayesian regression of brain images on scalar variables.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)

_FIT_OPTIONS = [name for name in Settings.model_fields if name != "table"]
_NOT_PREPARED = ("cohort", "truth", "min_coverage", "connectivity")
_PREPARE_OPTIONS = [
    name
    for name in _FIT_OPTIONS
    if name == "groups" or (group_of(name) in ("Inputs", "Regions") and name not in _NOT_PREPARED)
]


@app.command("app")
def dashboard(
    target: Annotated[Path | None, typer.Argument(help="A run or a table to open.", metavar="[RUN_OR_TABLE]")] = None,
    port: Annotated[int, typer.Option(help="The port on 127.0.0.1; 0 takes any free one.", min=0, max=65535)] = 5006,
    root: Annotated[list[Path] | None, typer.Option(help="Another folder that it may use.", metavar="DIR")] = None,
    runs: Annotated[Path | None, typer.Option(help="Where new runs go. Default: sbios-runs.", metavar="DIR")] = None,
    browser: Annotated[bool, typer.Option(help="Open the link in a browser.")] = True,
    prefix: Annotated[str, typer.Option(help="Its path behind a proxy, as /user/me/proxy/5006.", metavar="PATH")] = "",
    allow_host: Annotated[
        list[str] | None, typer.Option(help="A proxy's host name, as the browser has it.", metavar="HOST")
    ] = None,
) -> None:
    """Open the dashboard."""
    from sbios_app.access import Proxy
    from sbios_app.server import serve

    serve(target, port=port, roots=root or [], runs=runs, show=browser, proxy=Proxy.of(prefix, allow_host or []))


@app.command()
@with_settings(_FIT_OPTIONS)
def fit(
    table: Annotated[Path, typer.Argument(help=Settings.model_fields["table"].description, metavar="TABLE")],
    out: Out,
    overwrite: Overwrite = False,
    workers: Workers = None,
    scheduler: Scheduler = None,
    **options: Any,
) -> None:
    """Fit a model, and write its maps and tables."""
    settings = Settings(table=table, **given(options))
    from sbios_app.cli.summary import summarise
    from sbios_engine.run.launch import launch

    watch(lambda: launch(settings, out, overwrite=overwrite, workers=workers, scheduler=scheduler), summarise)


@app.command()
def resume(
    folder: RunFolder,
    draws: Annotated[int | None, count_option("Add this many draws to those planned for each chain.")] = None,
    cohort: Moved = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
) -> None:
    """Go on after a stop or a crash, or add draws."""
    from sbios_app.cli.summary import summarise
    from sbios_engine.run.launch import relaunch
    from sbios_engine.simulate.deferred import simulate_if_planned

    options: dict[str, Any] = {"draws": draws, "cohort": cohort, "workers": workers, "scheduler": scheduler}
    watch(lambda: relaunch(folder, before=partial(simulate_if_planned, folder, ANYWHERE), **options), summarise)


@app.command()
@with_settings(_PREPARE_OPTIONS)
def prepare(
    table: Annotated[Path, typer.Argument(help="A table with a row per subject.", metavar="TABLE")],
    out: Out,
    overwrite: Overwrite = False,
    workers: Workers = None,
    scheduler: Scheduler = None,
    **options: Any,
) -> None:
    """Read the images once, for any number of models. Run it again to finish or update a cohort."""
    settings = Settings(table=table, **given(options))
    from sbios_engine.run.preparation import prepare_only

    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with bars() as report:
        cohort = prepare_only(settings, out, None, overwrite, workers, scheduler, report)
    noun = cohort.layout.grid.nouns[1]
    say(f"Prepared {len(cohort.subjects):,} subjects at {len(cohort.layout.voxels):,} {noun} ({cohort.layout.atlas}).")
    for subject, reason in cohort.index["dropped"].items():
        say(f"  Dropped subject {subject}: {reason}")
    for line in [
        *(f"  {note}" for note in cohort.index["notes"]),
        *(f"Warning: {w}" for w in cohort.index["warnings"]),
    ]:
        say(line)
    model = Settings(table=out, exposure="COLUMN", groups=settings.groups or cohort.table.person_column)
    say(f"Fit a model with:\n  {model.command()}")


@app.command()
def simulate(
    design: Annotated[str, typer.Argument(help="demo, surface, pattern-1, pattern-2, whole-brain or low-resolution.")],
    out: Out,
    subjects: Annotated[int | None, count_option("By default, the design's own number.")] = None,
    seed: Annotated[int, typer.Option(help="The same seed gives the same cohort.", min=0, metavar="N")] = 0,
    noise: Annotated[float | None, typer.Option(help="The noise's standard deviation.", metavar="X")] = None,
    observed: Annotated[float | None, typer.Option(help="Observed proportion where pixels go missing.")] = None,
    size: Annotated[float | None, typer.Option(help="A brain's voxel size in mm, or a pattern's side.")] = None,
    overwrite: Overwrite = False,
) -> None:
    """Write a cohort with a known truth: images, masks and a table."""
    from sbios_engine.simulate import write

    with bars() as report:
        settings = write.simulate(
            design,
            out,
            subjects=subjects,
            seed=seed,
            noise=noise,
            observed=observed,
            size=size,
            overwrite=overwrite,
            report=report,
        )
    say(f"Wrote {out}. Fit it with:\n  {settings.command(str(out / 'fit'))}")


@app.command()
@with_settings(SUMMARY_OPTIONS)
def report(
    folder: RunFolder,
    out: Annotated[Path | None, typer.Option(help="Default: DIR/report.html.", metavar="FILE")] = None,
    overwrite: Overwrite = False,
    **options: Any,
) -> None:
    """Write a run's report, as one self-contained HTML file."""
    from sbios_app.report.page import render_report
    from sbios_engine import open_run
    from sbios_engine.exporting import export_files
    from sbios_engine.files import in_words
    from sbios_engine.folder.names import REPORT
    from sbios_engine.folder.writer import open_ledger, write_result

    if out is not None and out.exists() and not overwrite:
        raise InputError(f"Already there: {out}. Choose another --out, or add --overwrite.")
    page = render_report(open_run(folder).using(**given(options)), folder).encode()
    if out is None or out.resolve() == (folder / REPORT).resolve():
        with in_words(folder):
            out = write_result(open_ledger(folder), REPORT, page)
    else:
        export_files(out.parent, {out.name: page}, overwrite)
    say(f"Wrote {out}")


app.command()(figure)
app.command()(screen)
app.command()(ask)


@app.command()
@with_settings(SUMMARY_OPTIONS)
def export(
    folder: RunFolder,
    out: Out,
    exposure: Annotated[str | None, typer.Option(help="Which exposure, if there are several.")] = None,
    subject: Annotated[str | None, typer.Option(help="Write this subject's completed image instead.")] = None,
    values: Annotated[
        str | None,
        typer.Option(
            help="Write each image's mean instead: at X,Y,Z in mm, or in a region, 'cluster 1' or mask.",
            metavar="WHERE",
        ),
    ] = None,
    bids: Annotated[bool, typer.Option("--bids", help="Write every exposure, as BIDS derivatives.")] = False,
    cohort: Moved = None,
    overwrite: Overwrite = False,
    **options: Any,
) -> None:
    """Write maps and tables under another selection rule, the subjects' values in a place, or a completed image."""
    from sbios_engine import open_run, subject_values
    from sbios_engine.files import table_text
    from sbios_engine.result.bids import bids_files
    from sbios_engine.result.maps import is_result_file
    from sbios_engine.result.place import find_place
    from sbios_engine.studies.subjects import completed_image

    if subject is not None and values is not None:
        raise InputError("Give --subject for one subject's image, or --values for every subject's mean, and not both.")
    if bids and (subject, values, exposure) != (None, None, None):
        raise InputError(
            "--bids writes every exposure and no subject's data. Give it no --exposure, --subject or --values."
        )
    of_this_kind: Callable[[str], bool] | None = None
    if bids:
        files, of_this_kind = bids_files(open_run(folder).using(**given(options))), _is_bids_file
    elif subject is not None:
        result = open_run(folder)
        completed, imputed = completed_image(folder, result, subject, moved=cohort)
        files = result.model.space.files("completed", completed) | result.model.space.files("imputed", imputed)
    elif values is not None:
        result = open_run(folder).using(exposure, **given(options))
        place = find_place(result, values)
        files = {"values.tsv": table_text(subject_values(result, place, cohort=cohort)).encode()}
        say(f"values.tsv is of {place.label}. It holds subjects' own data.")
    else:
        files, of_this_kind = open_run(folder).using(exposure, **given(options)).files(), is_result_file
    if out.resolve() == folder.resolve():
        raise InputError("Export to another folder: a run's own maps have to match its summary.json.")
    _write(files, out, overwrite, of_this_kind)


def _is_bids_file(name: str) -> bool:
    return name.startswith("group/")


@app.command()
def compare(
    folders: Annotated[list[Path], typer.Argument(help="Two or more runs.", metavar="DIR...")],
    out: Annotated[Path | None, typer.Option(help="Also write the tables and a figure here.", metavar="DIR")] = None,
    exposure: Annotated[str | None, typer.Option(help="Default: the first that all the runs have.")] = None,
    overwrite: Overwrite = False,
) -> None:
    """Compare runs: how their effects agree, and the share selected by observed proportion."""
    import sbios_engine
    from sbios_engine.files import table_text
    from sbios_engine.studies.compare import shared_exposure

    names = [folder.resolve().name for folder in folders]
    names = names if len(set(names)) == len(names) else [str(folder) for folder in folders]
    results = {name: sbios_engine.open_run(folder) for name, folder in zip(names, folders, strict=True)}
    results = shared_exposure(results, exposure)
    comparison, first = sbios_engine.compare(results), results[names[0]]
    say(f"{first.exposure_name}: {len(comparison.voxels):,} {comparison.grid.nouns[1]} in common.\n")
    say_table(comparison.agreement())
    say("\nShare selected, by observed proportion:")
    say_table(comparison.bands())
    if comparison.differing:
        say("\nSettings that differ:")
        say_table(comparison.differences())
    for warning in comparison.warnings:
        say(f"Warning: {warning}")
    if out is not None:
        from sbios_app.figures.comparison import comparison_png

        tables = {"agreement.tsv": comparison.agreement(), "bands.tsv": comparison.bands()}
        files = {name: table_text(table).encode() for name, table in tables.items()}
        _write(files | {"comparison.png": comparison_png(comparison, results)}, out, overwrite)


@app.command()
@with_settings(RULE_OPTIONS)
def null_check(
    folder: RunFolder,
    repeats: Annotated[int, typer.Option(help="How many shuffles.", metavar="N")] = 5,
    cohort: Moved = None,
    workers: Workers = None,
    **options: Any,
) -> None:
    """Refit with the exposures shuffled, to see how much is selected when nothing is there."""
    from sbios_app.cli.summary import tell_check
    from sbios_engine import open_run
    from sbios_engine.studies import checks

    result = open_run(folder).using(**given(options))
    with bars() as report:
        checks.null_check(result, repeats=repeats, cohort=cohort, report=report, workers=workers)
    tell_check(result, "null_check", folder)


@app.command()
@with_settings(RULE_OPTIONS)
def sensitivity(folder: RunFolder, cohort: Moved = None, workers: Workers = None, **options: Any) -> None:
    """Refit under other priors and bases, and on each half of the subjects; say which findings hold."""
    from sbios_app.cli.summary import tell_check
    from sbios_engine import open_run
    from sbios_engine.studies import checks

    result = open_run(folder).using(**given(options))
    with bars() as report:
        checks.sensitivity(result, cohort=cohort, report=report, workers=workers)
    tell_check(result, "sensitivity", folder)


@app.command()
def permutation_test(
    folder: RunFolder,
    permutations: Annotated[int, count_option("How many. More can be added later.")] = 5000,
    cohort: Moved = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
) -> None:
    """Add family-wise corrected p by voxel, TFCE and cluster mass. If it is stopped, run it again to go on."""
    from sbios_engine.result.sentences import describe_permutations, own_finding
    from sbios_engine.studies import checks

    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with bars() as report:
        options: dict[str, Any] = {"permutations": permutations, "workers": workers, "scheduler": scheduler}
        result = checks.permutation_test(folder, cohort=cohort, report=report, **options)
    for one in result.using(select="tfce").each_exposure:
        say(one.worded(f"{own_finding(one)}\n{describe_permutations(one)}"))
        if len(table := one.cluster_mass()):
            say_table(table.head(10))
    for term in result.model.joint_models:
        say(f"These tests are of single columns. To test {term} as a whole, `sbios ask` it and test that answer.")
    say(f"Wrote the maps p_voxel and p_tfce, and cluster_mass.tsv, to {folder}.")
    say("`sbios export`, `figure` and `report` now take --select tfce.")


def _write(
    files: dict[str, bytes], out: Path, overwrite: bool, of_this_kind: Callable[[str], bool] | None = None
) -> None:
    from sbios_engine.exporting import export_files
    from sbios_engine.inputs.tables.cells import counted

    export_files(out, files, overwrite, of_this_kind)
    say(f"Wrote {counted(len(files), 'file')} to {out}")
