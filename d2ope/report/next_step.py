"""Where the log cannot tell, or lacks overlap: the command that plans a better one."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

from d2ope.core.labels import LOGGED
from d2ope.core.results import Comparison, Evaluation, Result
from d2ope.core.settings import Settings
from d2ope.decisions.more_data import lift_to_plan_for
from d2ope.diagnostics.verdict import PLAN
from d2ope.reading.logs.spec import LogSpec
from d2ope.report.commands import Call, shell_words, specs_of, usable_path
from d2ope.util.urls import HIDDEN


class NextStep(NamedTuple):
    words: str
    command: str
    heading: str = "What to log next"


def next_step(evaluation: Evaluation, *, in_python: bool = False) -> NextStep | None:
    """The command that plans for the most promising candidate left open, if any is.

    A run on a file gets a shell's command, unless `in_python` is set.
    """
    main, every = evaluation.results[0], [evaluation, *evaluation.outcomes.values()]
    # Once there is a policy to ship, one that cannot be the best is not worth a new log.
    is_chosen = any(one.policy == evaluation.recommended for one in evaluation.comparisons)
    settled = {one.policy for one in evaluation.results if is_chosen} - {*evaluation.contenders}
    found = next(filter(None, (_open_question(one, settled) for one in every)), None)
    if found is None or "log" not in main.settings:
        return None
    candidate, baseline, lift = found
    settings, names = main.settings, [candidate.policy, baseline or LOGGED]
    words = (
        f"To see how to log so that the next log can decide between {names[0]} and "
        f"{baseline or 'things as usual'}, set the lift to the smallest that is worth finding, "
        "and run this."
    )
    is_outcome = candidate.reward != main.reward
    if "warehouse" in settings:
        words += f" First make {candidate.reward} the job's `reward`." * is_outcome
        return _for_a_job(settings, words, names[0], baseline, lift)
    specs = specs_of(settings, names if baseline else names[:1])
    if specs and baseline is None:
        specs = {**specs, f"{LOGGED}_2" if LOGGED in specs else LOGGED: LOGGED}
    path = settings["log"].get("path")
    keywords = _keywords(settings, baseline, lift)
    if is_outcome:
        own = {"reward": candidate.reward, "minimize": [candidate.reward] * candidate.minimize}
        keywords = {key: one for key, one in keywords.items() if key != "outcomes"} | own
    call = Call(path and usable_path(path), specs, keywords)
    words += " Put the password in the environment." * (HIDDEN in (path or ""))
    if specs is None:
        words += (
            " `policies` holds those two" + f', the second as "{LOGGED}"' * (not baseline) + "."
        )
    if has_frame := "path" not in settings.get("reference", {"path": ""}):
        words += " Add the same `reference`."
    in_shell = None if in_python or has_frame else call.in_shell("plan")
    return NextStep(words, in_shell or call.in_python("plan", "log"))


def _open_question(
    evaluation: Evaluation, settled: Collection[str]
) -> tuple[Result, str | None, float] | None:
    """The candidate, any baseline, and a lift to start from."""
    if not evaluation.comparisons:
        only = evaluation.results[0]
        is_logged = only.settings.get("policies", {}).get(only.policy) == LOGGED
        is_open = _lacks_overlap(only) and not is_logged
        return (only, None, lift_to_plan_for(0.0, only.std_error)) if is_open else None

    def is_open_lift(one: Comparison) -> bool:
        sides = evaluation[one.policy], evaluation[one.baseline]
        is_open = PLAN in one.message or any(map(_lacks_overlap, sides))
        return is_open and one.policy not in settled

    if not (lifts := [one for one in evaluation.comparisons if is_open_lift(one)]):
        return None
    sign = -1 if evaluation.results[0].minimize else 1
    lift = max(lifts, key=lambda one: (one.verdict != "unreliable", sign * one.estimate))
    seen = 0.0 if lift.verdict == "unreliable" else lift.estimate
    return evaluation[lift.policy], lift.baseline, lift_to_plan_for(seen, lift.std_error)


def _lacks_overlap(result: Result) -> bool:
    return any(PLAN in warning for warning in result.warnings)


def _for_a_job(
    settings: Mapping[str, Any], words: str, candidate: str, baseline: str | None, lift: float
) -> NextStep:
    if baseline is None:
        words += f' First add current = "{LOGGED}" under [policies].'
    if "file" not in settings:
        words += " JOB.toml is this job's file."
    file = usable_path(settings.get("file", "JOB.toml"))
    flags = "--candidate", candidate, "--lift", f"{lift:g}"
    return NextStep(words, shell_words("d2ope", "plan", file, *flags))


def _keywords(settings: Mapping[str, Any], baseline: str | None, lift: float) -> dict[str, Any]:
    log, estimator = settings["log"], settings.get("estimator", {})
    reference = settings.get("reference", {}).get("path")
    unneeded = {"segments", "row_by_row"}
    found = {
        **{key: log[key] for key in LogSpec.model_fields if key in log.keys() - unneeded},
        "gamma": settings["gamma"],
        "table": log.get("table") if "path" in log else None,
        "reference": reference and usable_path(reference),
        "minimize": settings.get("compare", {}).get("minimize") or None,
        **{
            key: estimator.get(key)
            for key in ("level", "seed", "planned_transitions")
            if estimator.get(key) != Settings.model_fields[key].default
        },
        "baseline": baseline,
        "lift": lift,
    }
    return {key: value for key, value in found.items() if value is not None}
