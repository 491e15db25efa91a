"""What `d2ope check` would find of a log, were it read as `d2ope init` proposes."""

from __future__ import annotations

from dataclasses import replace

import polars as pl

from d2ope.core.results import Finding
from d2ope.errors import InputError
from d2ope.jobs.proposal import Proposal
from d2ope.pipeline.survey import survey_draws, survey_log
from d2ope.reading.loading.load import load_problem
from d2ope.reading.logs.spec import LogSpec

# The user has yet to choose one, and no check turns on its size.
SOME_GAMMA = 0.9


def findings_as_proposed(frame: pl.DataFrame, proposal: Proposal) -> list[Finding]:
    """Nothing if the draft is too incomplete to read. Its marked lines say what it lacks."""
    if not proposal.state or proposal.has_amounts or "terminated" in proposal.doubtful:
        return []
    keys = {"state": proposal.state, "outcomes": proposal.outcomes, **proposal.roles}
    gamma = SOME_GAMMA if proposal.roles.keys() & {"step", "terminated", "truncated"} else 0.0
    try:
        problem = load_problem(frame, LogSpec.model_validate(keys), {}, gamma)
        of_design = [one for one in problem.findings if one.code == "arms_are_kept"]
        return [*survey_log(replace(problem, outcomes={})), *survey_draws(problem), *of_design]
    except InputError:
        return []
