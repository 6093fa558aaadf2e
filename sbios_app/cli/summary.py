"""What the terminal shows when a run ends."""

import shlex
from pathlib import Path

from sbios_app.cli.ask import tell
from sbios_app.cli.terminal import say, say_table
from sbios_app.wording import cohort_size, label, no_evidence, rlar_caveat
from sbios_engine.folder.answers import list_answers
from sbios_engine.folder.reader import RunReader
from sbios_engine.folder.stored import read_summary, settings_of
from sbios_engine.result.result import Result
from sbios_engine.result.sentences import (
    describe_errors,
    describe_groups,
    describe_permutations,
    describe_voxelwise,
    p_text,
)
from sbios_engine.result.sizes import describe_mean
from sbios_engine.scope import ANYWHERE
from sbios_engine.studies.saved_checks import CheckName, read_check

_TOP_REGIONS, _MOST_DROPPED = 8, 10


def summarise(result: Result, folder: str) -> None:
    model, settings, posterior = result.model, result.settings, result.posterior
    for finding in result.findings:
        say(f"Provisional: {finding}" if result.provisional else finding)
    if any(one.doubtful for one in result.each_exposure) and "calibrated" in result.rules:
        say(f"For maps that hold their error rate: sbios export {shlex.quote(folder)} --select calibrated --out MAPS")
    say(
        f"\n{settings.method}: {cohort_size(model)}, {len(model.space.voxels):,} {model.space.grid.nouns[1]}, "
        f"{len(model.space.region_names):,} regions ({model.space.atlas})"
    )
    for subject, reason in list(model.remarks.dropped_subjects.items())[:_MOST_DROPPED]:
        say(f"  Dropped {result.row_noun} {subject}: {reason}")
    if len(model.remarks.dropped_subjects) > _MOST_DROPPED:
        say(f"  In all, {len(model.remarks.dropped_subjects):,} were dropped; summary.json lists them.")
    for reason, count in model.remarks.dropped_voxels.items():
        say(result.worded(f"  Dropped {count:,} voxels: {reason}"))
    for note in model.remarks.notes:
        say(f"  {note}")
    for one in (*result.joint_tests, *result.each_exposure):
        _exposure(one)
    say(f"\n{result.rule_text}")
    if posterior is not None:
        say(f"{no_evidence(result, 'A PIP or RLAR')} {rlar_caveat(result)}".strip())
        say(f"{result.verdict.headline} ({settings.n_chains} × {posterior.n_draws:,} draws). {result.verdict.advice}")
    if scores := result.scores():
        say(f"Against the truth: TPR {scores.tpr_at_fpr_10:.2f} at FPR 0.1.")
    for warning in result.all_warnings:
        say(f"Warning: {warning}")
    quoted = shlex.quote(folder)
    if result.partial:
        say(f"PARTIAL: the run was stopped early. Finish it with: sbios resume {quoted}")
    say(f"Results are in {folder}. Look at them with: sbios app {quoted}")
    if settings.ask and model.question is None:
        say()
        for answer in list_answers(Path(folder), ANYWHERE):
            if (found := RunReader(answer).snapshot().result) is not None:
                tell(found, str(answer))


def tell_check(result: Result, name: CheckName, folder: Path) -> None:
    """Each exposure's verdict and table, once the check has been run under `result`'s rule."""
    saved = settings_of(read_summary(folder))
    for one in result.each_exposure:
        if (check := read_check(one, name, folder)) is None:
            continue
        say(f"{label(name)} of {check.about}:")
        say_table(check.table if name == "null_check" else check.table.head(_TOP_REGIONS))
        if check.findings is not None and len(check.findings):
            say()
            say_table(check.findings.head(_TOP_REGIONS).dropna(axis=1, how="all"))
        say(f"Wrote {' and '.join(check.tables(saved))} to {folder}")
        say(f"{check.verdict[1]}\n")


def _exposure(result: Result) -> None:
    noun = result.model.space.grid.nouns[1]
    test = f"; whole-brain {p_text(result.whole_brain_p)}" if result.model.tested else ""
    say(f"\n{result.exposure_name} ({result.units}): {int(result.selected.sum()):,} {noun} selected{test}")
    method = describe_groups(result), result.noise_text, describe_errors(result), describe_permutations(result)
    for text in filter(None, [describe_voxelwise(result), *method, describe_mean(result)]):
        say(result.worded(text))
    if result.agreement_text:
        say(result.agreement_text)
    table = result.regions().iloc[result.clearest_regions]
    top = table[table["evidence"] > 0].head(_TOP_REGIONS)
    columns = ["name", "size", "mean_evidence", "evidence", "rlar", "n_selected", "n_positive", "n_negative"]
    columns += ["percent_change", "p_corrected", "peak_region"]
    if len(top):
        say_table(top.filter(columns).astype({"evidence": int}).dropna(axis=1, how="all"))
