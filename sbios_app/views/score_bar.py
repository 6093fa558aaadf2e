"""The strip with which a simulation's fit ends under Live: its score against the truth."""

import math
from functools import partial

from markupsafe import Markup

from sbios_app.state.session import Session
from sbios_app.state.simulations import is_papers_run
from sbios_app.widgets.layout import fill, row
from sbios_app.widgets.text import Text
from sbios_engine.result.result import Result
from sbios_engine.result.scoring import confusion, score

_HINT = "Checks has the ROC curve, and the score of every selection rule."
# What the authors' program scored on `pattern-1` with seed 0: its TPR at an FPR of 0.1, and at PIP > 0.95.
_AUTHORS_TPRS = 0.61, 0.47


class ScoreBar:
    def __init__(self, session: Session) -> None:
        self._session = session
        self._scored: Result | None = None
        self._sentence = fill(Text())
        self.layout = row(self._sentence, kind="bar slim", align="center", hint=_HINT)
        self.layout.visible = False
        session.param.watch(lambda *_: self._follow(), ["frame", "view"])

    def _follow(self) -> None:
        session, result = self._session, self._session.result
        if session.view != "Live" or result is None or result.partial or "truth" not in result.map_names:
            result = None
        if result is self._scored:
            return
        self._scored = result
        self.layout.visible = False
        session.jobs.cancel("score")
        if result is not None:
            session.jobs.submit("score", partial(self._describe, result), self._show, lambda e: self._show(str(e)))

    def _describe(self, result: Result) -> str:
        return describe_score(result, beside_authors=is_papers_run(result.settings, self._session.launch))

    def _show(self, sentence: str) -> None:
        self._sentence.display(Markup("<p><b>Against the truth:</b> {}</p>").format(sentence))
        self.layout.visible = True


def describe_score(result: Result, beside_authors: bool = False) -> str:
    """Of the first exposure, under the result's own rule."""
    counts = confusion(result.values("truth") != 0, result.selected)
    found, false, active = counts["tp"], counts["fp"], counts["tp"] + counts["fn"]
    if not active:
        return result.worded(f"no voxel has an effect, and this rule selects {false:,}.")
    sentence = (
        f"this rule finds {found:,} of the {active:,} voxels that have an effect (TPR {counts['tpr']:.2f}), "
        f"and selects {false:,} falsely (FDR {counts['fdr']:.3f})."
    )
    if beside_authors:
        return Markup("{}<br>{}").format(sentence, _beside_authors(result))
    if not math.isnan(tpr := score(result).tpr_at_fpr_10):
        sentence += f" By the paper's measure, its TPR at a false-positive rate of 0.1 is {tpr:.2f}."
    return result.worded(sentence)


def _beside_authors(result: Result) -> Markup:
    """Compare by the two measures that are known of their program, whatever rule is in view."""
    by_pip = result.using(select="pip", pip_threshold=0.95, min_cluster_size=1)
    ours = score(result).tpr_at_fpr_10, confusion(result.values("truth") != 0, by_pip.selected)["tpr"]
    return Markup(
        "<b>Beside the authors' program, on this cohort:</b> TPR <b>{0[0]:.2f}</b> against their {1[0]:.2f} at a "
        "false-positive rate of 0.1, and <b>{0[1]:.2f}</b> against their {1[1]:.2f} at PIP &gt; 0.95. "
        "Theirs was one chain from θ = 1; ours pools three from the voxelwise fit."
    ).format(ours, _AUTHORS_TPRS)
