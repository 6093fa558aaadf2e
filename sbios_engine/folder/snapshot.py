"""What a run publishes. A snapshot never changes, so any thread may read it."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Literal

from sbios_engine.model import Model
from sbios_engine.posterior.types import Posterior
from sbios_engine.result.result import Result
from sbios_engine.result.unsampled import without_sampling
from sbios_engine.settings import Settings

# `stopped` was asked for and is partial; `interrupted` is a folder whose writer vanished.
Status = Literal["preparing", "warmup", "sampling", "paused", "finished", "stopped", "failed", "interrupted"]
ACTIVE: tuple[Status, ...] = ("preparing", "warmup", "sampling", "paused")


@dataclass(frozen=True)
class Progress:
    status: Status = "preparing"
    stage: str = "Starting"  # in words, such as 'Reading images'
    done: int = 0  # of the stage's `total` units, which are iterations once sampling has begun
    total: int = 0
    iteration: int = 0
    iterations: int = 0  # planned, warm-up included
    speed: float | None = None  # iterations a second
    seconds_left: float | None = None  # in this stage
    error: str | None = None
    error_field: str | None = None  # the setting at fault

    @property
    def active(self) -> bool:
        return self.status in ACTIVE


@dataclass(frozen=True, eq=False)
class Snapshot:
    """A new snapshot may share `model` and `posterior` with the last: compare with `is` to skip a redraw."""

    progress: Progress
    settings: Settings
    folder: Path
    model: Model | None = None
    posterior: Posterior | None = None  # always None for mua
    preview: Model | None = None  # while its basis and its first draws are awaited
    keeper: object = None  # a temporary folder lasts as long as this does

    @cached_property
    def early(self) -> Result | None:
        """The finding, the selection and the unshrunk map, from when they exist until there is a `result`."""
        if self.preview is None or self.posterior is not None or not self.progress.active:
            return None
        return Result(self.preview, None, without_sampling(self.settings), True, 0, self.folder, self.keeper, True)

    @cached_property
    def result(self) -> Result | None:
        """The maps and tables so far, or None before there are any."""
        if self.model is None or (self.posterior is None and self.settings.offers.sampled):
            return None
        if self.settings.rule == "tfce" and not self.model.permuted:
            return None
        partial = self.progress.status != "finished"
        return Result(self.model, self.posterior, self.settings, partial, 0, self.folder, self.keeper)
