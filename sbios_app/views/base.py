"""What the page asks of a view."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial
from pathlib import Path

from panel.viewable import Viewable

from sbios_app.state.exports import Download
from sbios_app.state.session import Draw, Frame, Session
from sbios_app.state.shown import Shown
from sbios_app.widgets.footer import Footer
from sbios_app.widgets.slices import Slices
from sbios_app.widgets.text import Text, note


class View(ABC):
    """Built when it is first opened, and kept."""

    layout: Viewable
    by_column = False  # whether a run's joint test, which has no chains or checks, gives way to its first column
    slices: Slices | None = None  # those that the keys move, and that rest while the view is out of sight

    def __init__(self, session: Session, footer: Footer) -> None:
        self.session, self.footer = session, footer

    @abstractmethod
    def prepare(self, frame: Frame | None, changed: bool) -> Draw | None:
        """Do the arithmetic, in a worker, and return what draws it on the event loop. Change no widget here.

        It is called at every poll. `changed` says whether the result is new, or a refresh was asked for.
        """

    def obstacle(self, frame: Frame | None) -> tuple[str, str] | None:
        """A headline and a sentence to show in place of the view, if it has nothing to show."""
        return None

    def download(self, make: Callable[[Shown, Path], Download], status: Text) -> None:
        """Make a file of what is shown in a worker, and hand it to the browser."""
        self.session.once_drawn(partial(self._download_now, make, status))

    def _download_now(self, make: Callable[[Shown, Path], Download], status: Text) -> None:
        result = self.session.result
        if result is None:
            return

        def done(file: Download) -> None:
            status.display("")
            self.footer.download(*file)

        status.display(note("Preparing the download…"))
        work = partial(make, result, result.folder)
        self.session.jobs.submit(
            f"download-{id(work)}", work, done, lambda error: status.display(note(str(error), "bad"))
        )


class ResultView(View):
    """A view of the current run's result."""

    needs_chains = False
    shows_early = False  # whether it can do without the run's folder, which has no model until sampling begins

    @abstractmethod
    def present(self, result: Shown) -> Draw:
        """`prepare`, for a result that has changed."""

    def prepare(self, frame: Frame | None, changed: bool) -> Draw | None:
        if not changed or frame is None or frame.result is None or self.obstacle(frame):
            return None
        return self.present(frame.result)

    def obstacle(self, frame: Frame | None) -> tuple[str, str] | None:
        if frame is None:
            if self.session.run:
                return "Opening the run", "Its files are being read."
            return "No run yet", "Fit your own table or try the demo under Data, or open an earlier run under Runs."
        progress = frame.snapshot.progress
        if frame.result is None and progress.active:
            return progress.stage, "The first maps appear here as soon as there are any."
        if frame.result is None and progress.status == "failed":
            return "The run failed before it had any maps", "The message above says why. Settings are under Data."
        if frame.result is None:
            return "The run ended before it had any maps", "Press Resume to go on with it."
        if frame.result.early and not self.shows_early:
            return progress.stage, "This appears as soon as sampling begins. The selection is under Brain already."
        if self.needs_chains and not frame.result.sampled and frame.run.folder in self.session.registry.unsampled:
            return "Waiting for its turn", "One answer samples at a time. This one's selection is under Brain."
        if self.needs_chains and not frame.result.sampled:
            return "MUA draws no samples", "Least squares has no chains to watch. Its maps are under Brain."
        return None
