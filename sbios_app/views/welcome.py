"""The first screen, until a table is chosen: the demo, and the paper's simulations."""

from collections.abc import Callable
from functools import partial

from markupsafe import Markup
from panel.viewable import Viewable

from sbios_app.state import simulations
from sbios_app.state.form import METHOD_MENU
from sbios_app.state.jobs import explained
from sbios_app.state.registry import Run
from sbios_app.state.session import Session
from sbios_app.widgets import controls
from sbios_app.widgets.layout import card, column, fill, row, sized
from sbios_app.widgets.text import Text, heading, note, small
from sbios_app.wording import parse_number
from sbios_engine.errors import InputError, SbiosError
from sbios_engine.simulate.designs import DESIGNS, SURFACE
from sbios_engine.typed import whole_number

_INTRODUCTION = Markup(
    "<h1>Where in the brain does a variable matter, and by how much?</h1>"
    '<p class="muted">SBIOS regresses one map per subject on a table of covariates. It pools evidence between '
    "neighbouring voxels, and keeps those that some subjects lack. Choose your table on the left, or start here.</p>"
)
_PAPER = (
    "SBIOSimp as its authors programmed it, on 3,000 images with missing pixels. It ends with its score beside theirs."
)
_GLOSSARY = {
    "PIP": "Posterior inclusion probability: that a voxel has an effect. It is near 0 where there is no evidence.",
    "Effect, β·δ": "Size β times inclusion δ: the change in the image for each unit of the exposure.",
    "RLAR": "Region-level activation rate: the share of a region's voxels that have an effect.",
}
_OPTIONS = {
    "subjects": "How many subjects to simulate.",
    "noise": "The standard deviation of the noise.",
    "observed": "For the two patterns: the share of subjects observed where pixels go missing.",
    "size": "For the two patterns, the side in pixels. Otherwise the voxel size in mm.",
    "seed": "The same seed gives the same cohort.",
}


class Welcome:
    def __init__(self, session: Session, started: Callable[[Run], object]) -> None:
        self._session, self._started = session, started
        self._demo_error, self._design_error = Text(), Text()
        terms = [fill(Text(heading(term, meaning))) for term, meaning in _GLOSSARY.items()]
        parts = [
            Text(_INTRODUCTION),
            column(self._demos(), self._demo_error),
            self._simulations(),
            row(*terms, gap=24),
        ]
        rule = Markup('<div class="meter" style="height:1px;margin:0"></div>')
        ruled = [piece for part in parts for piece in (Text(rule), part)][1:]
        content = column(*ruled, gap=20, css="width: min(800px, 100%) !important; margin: auto !important;")
        self.layout = fill(card("", "", content, scroll=True))

    def _demos(self) -> Viewable:
        def offer(title: str, about: str, label: str, start: Callable[..., Run], primary: bool) -> Viewable:
            begin = partial(start, self._session.registry, self._session.launch)
            hint = "Simulate a cohort and fit it. Nothing is downloaded."
            go = controls.button(label, hint, partial(self._start, begin, self._demo_error), primary)
            return fill(column(Text(heading(title, about)), go, css="justify-content: space-between;"))

        demo, surface = f"{DESIGNS['demo']} It takes about a minute.", partial(simulations.start_demo, design=SURFACE)
        return row(
            offer("Watch a posterior form", demo, "Run demo", simulations.start_demo, True),
            offer("Watch the paper's sampler", _PAPER, "Run the paper's SGLD", simulations.start_paper, True),
            offer("Or work on the surface", DESIGNS[SURFACE], "Run surface demo", surface, False),
            gap=24,
        )

    def _simulations(self) -> Viewable:
        designs = [name for name in DESIGNS if name not in ("demo", SURFACE)]
        self._design = controls.select("Design", designs, "Which of the paper's simulations to make.")
        self._method = controls.select("Fit with", METHOD_MENU, "The method.")
        self._options = {name: controls.entry(name.capitalize(), hint, "default") for name, hint in _OPTIONS.items()}
        about = Text(small(DESIGNS[designs[0]]))
        controls.Edits().watch(lambda: about.display(small(DESIGNS[self._design.value])), self._design)
        go = controls.button("Simulate and fit", "Write the cohort to the workspace and fit it.", self._simulate)
        boxes = [fill(self._design, 2), fill(self._method, 3), *map(fill, self._options.values())]
        title = heading("Rerun one of the paper's simulations", "The truth is known, so Checks can score the fit.")
        actions = row(fill(about), sized(go, "140px"), gap=20, align="center")
        return column(Text(title), row(*boxes, gap=6), actions, self._design_error)

    def _simulate(self) -> None:
        def start() -> Run:
            options = {name: _number(name, controls.typed_in(box)) for name, box in self._options.items()}
            session = self._session
            return simulations.start_design(
                session.registry, session.launch, self._design.value, self._method.value, **options
            )

        self._start(start, self._design_error)

    def _start(self, start: Callable[[], Run], status: Text) -> None:
        if self._session.view != "Data":  # A second click, made before the first one's run came into sight.
            return
        try:
            run = start()
        except (SbiosError, OSError) as error:
            status.display(note(str(explained(error)), "bad"))
        else:
            status.display("")
            self._started(run)


def _number(name: str, text: str) -> float | None:
    try:
        return whole_number(text) if text and name in ("subjects", "seed") else parse_number(text)
    except InputError as error:
        raise InputError(f"{name.capitalize()}: {error}") from None
