"""`sbios figure`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from sbios_app.cli.options import Moved, Overwrite, RunFolder, given, with_settings
from sbios_app.cli.terminal import say
from sbios_app.wording import parse_numbers
from sbios_engine.settings import SUMMARY_OPTIONS


def _option(text: str, metavar: str | None = None) -> Any:
    return typer.Option(help=text, metavar=metavar)


@with_settings(SUMMARY_OPTIONS)
def figure(
    folder: RunFolder,
    out: Annotated[Path, _option("The file to write: .png, .pdf or .svg.", "FILE")],
    map: Annotated[str, _option("The map that gives the colours, such as effect, pip or t.", "NAME")] = "effect",
    where: Annotated[
        str | None,
        _option(
            "The map that decides what is drawn, selected, or everywhere. For a curve, its place: X,Y,Z in mm, a "
            "region, 'cluster 1' or mask.",
            "NAME",
        ),
    ] = None,
    threshold: Annotated[float | None, _option("Draw where that map passes this.", "X")] = None,
    maximum: Annotated[float | None, _option("The top of the colour scale.", "X")] = None,
    colours: Annotated[
        str | None, _option("blue-red, cold-hot, red-yellow, blue-cyan, viridis, inferno, cividis or green.", "NAME")
    ] = None,
    sign: Annotated[str, _option("both, positive or negative.")] = "both",
    layout: Annotated[
        str,
        _option(
            "planes, axial, coronal, sagittal, glass or cortex; surface or subcortex; profiles, sorted, atlas or "
            "matrix; curve or forest."
        ),
    ] = "planes",
    at: Annotated[str | None, _option("Where the planes cross, in mm. Default: the largest |t|.", "X,Y,Z")] = None,
    slices: Annotated[str | None, _option("For axial, coronal or sagittal: positions in mm.", "A,B,...")] = None,
    background: Annotated[str, _option("white or black.")] = "white",
    dpi: Annotated[float, _option("Dots per inch. The figure is 10 inches wide.", "N")] = 300,
    radiological: Annotated[bool, typer.Option("--radiological", help="Put the subject's left on the right.")] = False,
    outlines: Annotated[bool | None, _option("Draw the regions' borders. Default: on a surface with an atlas.")] = None,
    underlay: Annotated[Path | None, _option("Your own anatomical image.", "FILE")] = None,
    overlay: Annotated[Path | None, _option("Another map, to outline where it is not 0.", "FILE")] = None,
    variable: Annotated[str | None, _option("For a curve: what it runs along. Default: the exposure.", "NAME")] = None,
    by: Annotated[str | None, _option("For a curve: draw one for each level of this variable.", "NAME")] = None,
    cohort: Moved = None,
    exposure: Annotated[str | None, _option("Which exposure, if there are several.")] = None,
    overwrite: Overwrite = False,
    **options: Any,
) -> None:
    """Draw a map, a fitted curve or the regions' means for a paper, and print its caption."""
    from sbios_app.figures.saving import save_figure
    from sbios_engine import open_run

    caption = save_figure(
        open_run(folder).using(exposure, **given(options)),
        out,
        map=map,
        where=where,
        threshold=threshold,
        maximum=maximum,
        colours=colours,
        sign=sign,
        layout=layout,
        at=None if at is None else parse_numbers(at),
        slices=parse_numbers(slices),
        background=background,
        dpi=dpi,
        radiological=radiological,
        outlines=outlines,
        underlay=underlay,
        overlay=overlay,
        variable=variable,
        by=by,
        cohort=cohort,
        overwrite=overwrite,
    )
    say(f"Wrote {out}. Its caption:\n\n{caption}")
