"""The first screen, until a table is chosen: the demo, and the paper's simulations."""

from collections.abc import Callable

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

_INTRODUCTION = Markup(
    "<h1>Where in the brain does a variable matter, and by how much?</h1>"
    '<p class="muted">SBIOS regresses one map per subject on a table of covariates. It pools evidence between '
    "neighbouring voxels, and keeps those that some subjects lack. Choose your table on the left, or start here.</p>"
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
        demo = controls.button("Run demo", "Simulate a cohort and fit it. Nothing is downloaded.", self._demo, True)
        about = heading("Watch a posterior form", f"{DESIGNS['demo']} It takes about a minute.")
        surface = controls.button("Run surface demo", "The same on the cortex.", lambda: self._demo(SURFACE))
        on_surface = row(
            fill(Text(heading("Or on the surface", DESIGNS[SURFACE]))), sized(surface, "140px"), gap=20, align="center"
        )
        terms = [fill(Text(heading(term, meaning))) for term, meaning in _GLOSSARY.items()]
        parts = [
            Text(_INTRODUCTION),
            column(row(fill(Text(about)), sized(demo, "140px"), gap=20, align="center"), on_surface, self._demo_error),
            self._simulations(),
            row(*terms, gap=24),
        ]
        rule = Markup('<div class="meter" style="height:1px;margin:0"></div>')
        ruled = [piece for part in parts for piece in (Text(rule), part)][1:]
        content = column(*ruled, gap=20, css="width: min(800px, 100%) !important; margin: auto !important;")
        self.layout = fill(card("", "", content, scroll=True))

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

    def _demo(self, design: str = "demo") -> None:
        self._start(
            lambda: simulations.start_demo(self._session.registry, self._session.launch, design), self._demo_error
        )

    def _simulate(self) -> None:
        def start() -> Run:
            options = {name: parse_number(box.value) for name, box in self._options.items()}
            for name in ("subjects", "seed"):
                if (value := options[name]) is not None:
                    if not value.is_integer():
                        raise InputError(f"{name.capitalize()} must be a whole number.")
                    options[name] = int(value)
            session = self._session
            return simulations.start_design(
                session.registry, session.launch, self._design.value, self._method.value, **options
            )

        self._start(start, self._design_error)

    def _start(self, start: Callable[[], Run], status: Text) -> None:
        try:
            run = start()
        except (SbiosError, OSError) as error:
            status.display(note(str(explained(error)), "bad"))
        else:
            status.display("")
            self._started(run)
