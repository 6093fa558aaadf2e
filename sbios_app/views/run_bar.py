"""The strip that says, on every view, how the run is going."""

from markupsafe import Markup
from panel.viewable import Viewable

from sbios_app import wording
from sbios_app.state.session import NOT_OF_THE_RUN, Frame, Session
from sbios_app.widgets.controls import button
from sbios_app.widgets.layout import column, fill, row, sized
from sbios_app.widgets.text import Text, Tone, note, pill, small

VERDICT_TONES: dict[str, Tone] = {"converged": "good", "maps-stable": "info", "not-converged": "warn", "unknown": ""}
STATES: dict[str, tuple[str, Tone]] = {
    "preparing": ("Preparing", "info"),
    "warmup": ("Warming up", "warn"),
    "sampling": ("Sampling", "info"),
    "paused": ("Paused", "warn"),
    "finished": ("Finished", "good"),
    "stopped": ("Stopped", "warn"),
    "failed": ("Failed", "bad"),
    "interrupted": ("Interrupted", "bad"),
}
_STATE_HINT = "Preparing reads the images. Warm-up tunes the sampler and is discarded. Sampling makes the final maps."


class RunBar:
    def __init__(self, session: Session, answers: Viewable) -> None:
        self._session = session
        self._name = sized(Text(hint="The run in view: its folder, model and method."), "clamp(200px, 19vw, 380px)")
        self._state = sized(Text(hint=_STATE_HINT), "92px")
        self._progress = fill(Text(hint="An iteration is one step of every chain."))
        self._verdict = Text(hint="Whether the chains agree well enough to trust the maps. See Convergence.")
        self._pause = button("Pause", "Hold the sampler where it is.", lambda: self._control("pause"))
        self._resume = button("Resume", "Go on from where the run left off.", session.resume)
        self._stop = button("Stop", "End the run and keep its draws. It can be resumed.", lambda: self._control("stop"))
        self._problem = Text(styles={"padding": "8px 8px 0"})
        status = (self._name, answers, self._state, self._progress, self._verdict)
        buttons = row(*(sized(one, "76px") for one in (self._pause, self._resume, self._stop)), gap=6)
        self._bar = row(*status, buttons, gap=14, kind="bar", align="center")
        self.layout = column(self._bar, self._problem, gap=0)
        session.param.watch(lambda *_: self._draw(), ["frame", "problem", "view"])
        self._draw()

    def _control(self, action: str) -> None:
        if handle := self._session.run and self._session.run.handle:
            getattr(handle, action)()
        self._session.refresh()

    def _draw(self) -> None:
        frame: Frame | None = self._session.frame
        self._bar.visible = frame is not None and self._session.view not in NOT_OF_THE_RUN
        self._problem.display(note(self._session.problem or (frame.snapshot.progress.error if frame else None), "bad"))
        if frame is None:
            return
        snapshot, status, ours = frame.snapshot, frame.snapshot.progress.status, frame.run.handle is not None
        fitted = snapshot.model or snapshot.preview
        asked = fitted.question.text if fitted and fitted.question else ", ".join(snapshot.settings.exposure)
        subjects = wording.cohort_size(fitted) if fitted else ""
        model = " · ".join(filter(None, [asked, snapshot.settings.method, subjects]))
        name = Markup('<div class="line"><b>{}</b></div><small class="line">{}</small>')
        self._name.display(name.format(wording.run_name(frame.run.folder), model))
        self._state.display(pill(*STATES[status]))
        self._progress.display(_progress(frame))
        # Not the frame's result, which may be a joint test or a preview, and have no chains of its own.
        whole = snapshot.result
        judged = status != "warmup" and (snapshot.posterior is not None or not snapshot.settings.offers.sampled)
        verdict = whole.verdict if whole and judged else None
        self._verdict.display(pill(verdict.headline, VERDICT_TONES[verdict.level]) if verdict else "")
        self._pause.visible = ours and status != "paused"
        self._stop.visible = ours
        self._resume.visible = status in ("stopped", "interrupted") or (ours and status == "paused")


def _progress(frame: Frame) -> Markup:
    progress, run = frame.snapshot.progress, frame.run
    if progress.iteration:
        done, total = progress.iteration, progress.iterations
        doing = f"Iteration {done} of {total}"
    else:
        done, total = (1, 1) if progress.status == "finished" else (progress.done, progress.total)
        doing = progress.stage + (f": {done:,} of {total:,}" if total > 1 else "") if progress.active else "\u00a0"
    details = []
    if progress.iteration and progress.active and progress.stage not in ("Warming up", "Sampling", "Paused"):
        details.append(progress.stage.lower())
    if progress.active and progress.status != "paused":
        if progress.speed:
            details.append(f"{wording.number(progress.speed, 2)} iterations/s")
        if progress.seconds_left is not None:
            details.append(f"{wording.duration(progress.seconds_left)} left")
    if progress.active and run.handle is None:
        details.append("followed: another process is running it")
    elif progress.active and run.pace:
        details.append("paced for watching")
    elif progress.status == "interrupted" and progress.iteration:
        details.append("it resumes from its last checkpoint")
    bar = Markup('<div class="ends"><span>{}</span>{}</div><div class="meter {}"><i style="width:{:.1f}%"></i></div>')
    tone = "" if progress.active else STATES[progress.status][1]
    return bar.format(doing, small(" · ".join(details)), tone, 100 * done / max(total, 1))
