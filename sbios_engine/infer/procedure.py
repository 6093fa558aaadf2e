"""What is asked of `Estimates`, and by which steps it is answered."""

from dataclasses import dataclass

from sbios_engine.settings import AUTO, Settings

IDLE_ETA = 0.01  # σ_η / σ_Y, below which adding to η changes little


@dataclass(frozen=True)
class Hypothesis:
    """That some exposures have no effect."""

    exposures: tuple[int, ...]
    side: int = 0  # 1 or −1 to look only for an effect of that sign
    family: int = 1  # the number of such questions that p is corrected across


@dataclass(frozen=True)
class Procedure:
    """A run keeps the one that it was fitted by, so that its checks test the same method."""

    total: bool = True  # analyse the weighted estimate as it is
    local: bool = True  # and with the shared noise removed
    tests_mean: bool = True  # the whole-brain p also looks at the mean z
    tests_clusters: bool = True  # specks are judged among the clusters, not among all peaks
    doubts_spread: bool = True  # π stays low away from a focal selection
    pools: bool = True  # a widespread effect gets a prior mean
    local_stands_alone: bool = False  # the local estimate takes the weighted one's place, whatever that one says
    follows_program: bool = True  # the authors' variant has their program's passes, order of draws and PIP

    @classmethod
    def of(cls, settings: Settings) -> "Procedure":
        return cls(
            total=settings.noise != "local",
            local=settings.noise in ("fitted", "local"),
            pools=settings.offers.learns_prior and settings.prior == AUTO,
        )

    def adds_to_eta(self, settings: Settings) -> bool:
        """The authors' SBIOSimp adds η's conditional mean to η at each pass, and never draws it."""
        return self.follows_program and settings.variant == "authors" and settings.offers.imputes
