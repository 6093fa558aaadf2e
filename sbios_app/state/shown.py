"""What a tab shows: one run, one of its questions, a rule and its level. Views and downloads read nothing else."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from functools import cached_property
from pathlib import Path
from typing import Any

from sbios_engine.result.result import Result
from sbios_engine.result.view import FitView


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Shown(Result):
    """A result that also knows the run as it was saved, and the tab's choices that lead from that to this."""

    folder: Path
    saved: Result
    options: Mapping[str, Any]  # of SUMMARY_OPTIONS

    @classmethod
    def of(cls, saved: Result, folder: Path, choices: Mapping[str, Any], by_column: bool = False) -> "Shown":
        """With no exposure chosen, a first one of several columns is shown as their joint test, unless `by_column`."""
        options = dict(choices)
        exposure = options.pop("exposure", None)
        result = (saved.joint_test or saved) if exposure is None else saved.using(exposure=exposure)
        if by_column and result.model is not saved.model:
            result = saved.using(exposure=result.exposure)
        result = _under(result, saved, options)
        parts = {field.name: getattr(result, field.name) for field in fields(FitView) if field.name != "folder"}
        return cls(**parts, folder=folder, saved=saved, options=options)

    @cached_property
    def whole(self) -> Result:
        """The run with all of its exposures, under the same choices. A joint test knows of no other exposure."""
        if self.model is self.saved.model:
            return self
        return _under(self.saved.using(exposure=self.exposure), self.saved, self.options)

    @property
    def topic(self) -> tuple[Path, str]:
        """The run and the question. What was typed or picked for another topic no longer holds."""
        return self.folder, self.exposure_name

    @property
    def questions(self) -> dict[str, str]:
        """What else of the run can be shown, by its title."""
        joint = {f"{term}, jointly": term for term in self.saved.model.joint_models}
        return joint | {name: name for name in self.saved.exposures}


def _under(result: Result, saved: Result, options: Mapping[str, Any]) -> Result:
    options = dict(options)
    # A joint test and an early result have no posterior, and so have other rules than what they stand beside.
    may_lack_it = saved.model.joint_tests or saved.model.question or saved.early
    if may_lack_it and options.get("select") not in result.rules:
        options.pop("select", None)
    return result.using(**options) if options else result
