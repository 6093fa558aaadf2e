"""What the Data view shows of a table before it is fitted: columns, pairing, design, coverage and cost."""

from collections.abc import Callable

import pandas as pd
from panel.viewable import Viewable

from sbios_app import wording
from sbios_app.state.cursor import Cursor
from sbios_app.state.plan import ImagePlan, TablePlan, subject_rows
from sbios_app.widgets.layout import card, column, fill, row
from sbios_app.widgets.slices import Slices
from sbios_app.widgets.table import Heading, TableWidget, choice
from sbios_app.widgets.text import Text, figures, join, note, small
from sbios_engine.inputs.tables.cells import some
from sbios_engine.inputs.tables.columns import Column
from sbios_engine.run.duration import estimate_seconds
from sbios_engine.settings import Settings

TYPE, REFERENCE = "Type", "Reference"
_MOST_LEVELS = 100
_COLUMNS = (
    Heading("name", "Column"),
    Heading("kind", TYPE, hint="As inferred. Make a code such as site categorical, or it is taken as a number."),
    Heading("reference", REFERENCE, hint="The level that the others are compared with."),
    Heading("missing", "Missing", "count", "Subjects with no value are dropped, if the column is used."),
    Heading("summary", "Values"),
)
_FILES = (
    Heading("subject", "Subject"),
    Heading("image", "Image"),
    Heading("mask", "Mask"),
    Heading("dropped", "Dropped because"),
)


class CohortPreview:
    """`declared(column, TYPE or REFERENCE, value)` is called when the user changes one."""

    def __init__(self, declared: Callable[[str, str, str], object], command: Viewable) -> None:
        self._figures, self._notes = Text(hint="The time is a rough estimate for this machine."), Text()
        self._warnings = Text()
        self._columns, self._subjects = TableWidget(caption="Columns"), TableWidget(caption="Subjects")
        self._columns.on_choice(declared)
        self.slices = Slices("preview", Cursor(), 2)
        self._maps = fill(row(*self.slices.panels), 0.7)
        self.slices.set_opacity(0.7)
        columns = card("Columns", "Check each type, and change it if it is wrong.", fill(self._columns))
        subjects = card("Subjects and design", "Each subject's image and row of the design.", fill(self._subjects))
        notes = column(self._notes, kind="scroll", css="max-height: 30% !important;")
        warnings = column(self._warnings, kind="scroll", css="max-height: 78px !important;")
        top = row(self._figures, fill(warnings), gap=28, kind="card", align="center")
        subjects.append(notes)
        self.layout = fill(column(top, fill(row(fill(columns), fill(subjects))), self._maps, command))

    def display(self, settings: Settings, plan: TablePlan, images: ImagePlan | None, reading: bool) -> None:
        """`reading` says whether the images are still being looked at."""
        rows = [_described(one, settings) for one in plan.columns]
        self._columns.display(pd.DataFrame(rows, [one.name for one in plan.columns]), _COLUMNS, "It has no covariates.")
        subjects = subject_rows(plan, images)
        design = [Heading(name, name.partition(":")[2], "number") for name in subjects if name.startswith("design:")]
        self._subjects.display(subjects, [*_FILES, *design])
        n_dropped = int(subjects["dropped"].notna().sum()) if "dropped" in subjects else 0
        n = len(subjects) - n_dropped
        headline = {"Subjects": f"{n:,} of {len(subjects):,}" if n_dropped else f"{n:,}"}
        warnings, notes = list(plan.design.warnings if plan.design else ()), list(plan.table.notes)
        if plan.table.person_column:
            headline = {"Images": headline["Subjects"], "Subjects": f"{len(set(plan.table.people.values())):,}"}
        if plan.repeated and not settings.groups and not plan.design:
            warnings.append(_advice_on_groups(plan))
        if plan.screened:
            headline["Exposures"] = f"{len(plan.screened):,}"
            notes.append(f"Each of these will be fitted alone, on its own complete cases: {some(plan.screened, 30)}.")
        if plan.design:
            meanings = zip(plan.design.terms.exposures, plan.design.terms.meanings, strict=True)
            notes += [*(f"The effect of {name} will be {meaning}." for name, meaning in meanings), *plan.design.notes]
        self._maps.visible = images is not None
        if images:
            seen = images.preview
            seconds = seen.read_seconds + estimate_seconds(settings, max(n, 1), seen.n_voxels)
            grid = seen.survey.grid
            headline |= {grid.nouns[1].capitalize(): f"{seen.n_voxels:,}", **grid.phrases.headline}
            if not plan.screened:
                headline["Time, about"] = wording.duration(seconds)
            headline["Disk"] = wording.size(seen.disk_bytes)
            warnings, notes = [*warnings, *seen.warnings], [*notes, *seen.notes]
            self.slices.display(images.scene, images.paintings, at=images.partly_seen)
        elif plan.prepared:
            notes.insert(0, "This is a prepared cohort, so no image will be read.")
        elif reading:
            notes.insert(0, "Looking at the images…")
        self._figures.display(figures(headline))
        self._warnings.display(join(note(text, "warn") for text in warnings))
        self._notes.display(small(wording.without_flags(" ".join(notes))))


def _advice_on_groups(plan: TablePlan) -> str:
    if plan.table.wide_columns:
        return f"Each subject has an image for each visit. Choose '{plan.table.person_column}' under Groups."
    return f"Rows share their '{plan.repeated[0]}'. For visits or relatives, choose it under Groups."


def _described(one: Column, settings: Settings) -> dict[str, object]:
    declared = one.name in [name.strip("`") for name in settings.categorical]
    kind = "dates" if one.dates else one.kind
    kinds = ["numeric" if declared else kind, "categorical"]
    changeable = declared or one.kind in ("numeric", "mixed")
    has_menu = one.reference is not None and len(one.levels) <= _MOST_LEVELS
    return {
        "name": one.name,
        "kind": choice(f"Type of {one.name}", kind, kinds) if changeable else kind,
        "reference": choice(f"Reference of {one.name}", str(one.reference), one.levels) if has_menu else one.reference,
        "missing": one.n_missing,
        "summary": one.summary,
    }
