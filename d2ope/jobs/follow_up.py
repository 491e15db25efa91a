"""A job's `[shipped]` table at work: the stored forecast, beside the rows since the launch."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from functools import cached_property

import numpy as np

from d2ope.core.follow_up import FollowUp, ForecastBasis, Status, launch_date
from d2ope.core.problem import Problem
from d2ope.core.results import Result
from d2ope.core.schedules import parse_duration
from d2ope.decisions.following_up import with_adherence, with_outcome, with_so_far
from d2ope.decisions.so_far import Total, steps_seen, total_so_far
from d2ope.diagnostics.adherence import adherence
from d2ope.errors import InputError
from d2ope.estimator.folds import MIN_STARTS
from d2ope.jobs.inputs import scratch_for
from d2ope.jobs.job import Job
from d2ope.jobs.stretches import Sampled, Stretch
from d2ope.pipeline.graph import estimate_in_threads
from d2ope.policies.composed import Candidate
from d2ope.reading.tables import limits
from d2ope.util.scratch import Scratch
from d2ope.util.text import quoted
from d2ope.warehouse.forecasts import measure_of, with_forecast
from d2ope.warehouse.history import definition_of
from d2ope.warehouse.runs import Run

LEAST_DECISIONS = 100
# Each step has models of its own, so a refit takes longer the more there are.
MOST_STEPS = 100
AS_LOGGED = {"since the launch": "logged"}
# How the actions were drawn has no bearing on the value of whatever drew them.
ABOUT_THE_DRAWS = (
    *("propensities_all_one", "propensities_miscalibrated", "tiny_propensity"),
    *("hidden_propensity_inputs", "unused_cause"),
)


def follow_up(job: Job, run: Run, time: str | None) -> FollowUp:
    """`run` has its results, and `time` is the column that dates the log's decisions.

    Whatever stands in its way is told in the follow-up's message, and is never raised.
    """
    assert job.shipped is not None
    blank = FollowUp(job.shipped.policy, job.schedule.local(job.shipped.since))
    date, end = launch_date(blank.since), run.window_end
    if blank.since > run.started_at:
        return _none(blank, "too_early", f"`since` is {date}, which is in the future.")
    if end is not None and end <= blank.since:
        return _none(blank, "too_early", f"This window ends before the launch on {date}.")
    if time is None:
        return _none(blank, "not_made", "Name the column with each decision's date as `time`.")
    found = blank
    try:
        stored = with_forecast(blank, run, job.warehouse, job.schedule, job.lock_timeout)
        if stored is None:
            return _none(blank, "no_forecast", _how_to_store_one(job, blank))
        # From here on the forecast stays, unless the log turns out not to have reached the launch.
        found = stored
        with scratch_for(job) as scratch:
            launch = _Launch(job, run, time, stored, scratch)
            if (newest := launch.since.span.newest) is None or newest < blank.since:
                return _none(blank, "too_early", f"The log has no decision since {date}.")
            return launch.followed_up()
    # Even a fault in d2ope must not cost the run its other results.
    except Exception as error:  # noqa: BLE001
        cause = "" if isinstance(error, InputError | OSError) else f"{type(error).__name__}: "
        text = f"{cause}{error}".replace("`window.time`", "`time`")
        return _none(found, "not_made", text.encode(errors="backslashreplace").decode())


def _none(found: FollowUp, status: Status, why: str) -> FollowUp:
    yet = " yet" * (status == "too_early")
    message = f"{found.policy} cannot be set beside a forecast{yet}. {why}"
    return replace(found, status=status, message=message)


def _how_to_store_one(job: Job, blank: FollowUp) -> str:
    remedy = "Run it once on the rows from before that date, with `time` set under [log]"
    if job.window:
        remedy = f"Store one with `d2ope run --to {blank.since:%Y-%m-%dT%H:%M}` and the job's file"
    return (
        f"No run of the job {quoted(job.name)} has stored its value, with today's `gamma`, reward, "
        f"horizon and reference, from a log that ended before {launch_date(blank.since)}. {remedy}."
    )


@dataclass(frozen=True)
class _Launch:
    """`found` has the forecast, and nothing else yet."""

    job: Job
    run: Run
    time: str
    found: FollowUp
    scratch: Scratch

    def followed_up(self) -> FollowUp:
        found, date = self.found, launch_date(self.found.since)
        then, now = self.basis.measure, measure_of(self.run.settings)
        if changed := [key for key in now if now[key] != then.get(key)]:
            why = f"`{changed[0]}` has changed since the forecast was stored. Change it back."
            return _none(found, "not_made", why)
        least = limits.LEAST_TRANSITIONS if self.job.log.count else LEAST_DECISIONS
        if (decisions := self._complete_decisions()) < least:
            why = f"Complete decisions since {date}: {decisions:,}, and it takes {least}."
            return _none(found, "too_early", why)
        try:
            wait = self._wait()
            found = (
                _none(found, "too_early", wait) if wait else with_outcome(found, self._outcome())
            )
        except InputError as error:
            found = _none(found, "not_made", f"Of the rows since {date}: {error}")
        decisions_since = self.since.sample.as_single_decisions(self.policy)
        found = with_adherence(found, adherence(decisions_since.samples[found.policy]))
        if self.basis.policy != definition_of(found.policy, self.run.settings):
            remark = "Its line under [policies] has changed since the forecast was stored."
            found = replace(found, message=f"{found.message} {remark}")
        return self._with_so_far(found)

    @property
    def basis(self) -> ForecastBasis:
        assert self.found.forecast_basis is not None
        return self.found.forecast_basis

    @property
    def policy(self) -> dict[str, Candidate]:
        return {self.found.policy: self.job.candidates[self.found.policy]}

    @cached_property
    def since(self) -> Stretch:
        """All the rows since the launch, however far the job's own window has slid."""
        start, end = self.found.since, self.run.window_end
        if self.job.log.bandwidth is None:
            return self._read(start, end)
        return self._read(self._moment(self.basis.window_start), end).only_from(start)

    @cached_property
    def before(self) -> Stretch:
        """The forecast's own rows, as the log has them now."""
        start, end = map(self._moment, (self.basis.window_start, self.basis.window_end))
        stretch = self._read(start, min(end or self.found.since, self.found.since))
        if stretch.span.decisions < limits.LEAST_TRANSITIONS:
            raise InputError("The log no longer holds the rows from before the launch.")
        return stretch

    def _read(self, start: datetime | None, end: datetime | None) -> Stretch:
        stretch = Stretch.read(self.job, self.time, start, end, self.scratch)
        # "auto" would choose another for each stretch.
        noise = self.run.evaluation[self.found.policy].diagnostics.get("bandwidth")
        if stretch.spec.bandwidth == "auto" and noise:
            return replace(stretch, spec=stretch.spec.model_copy(update={"bandwidth": noise}))
        return stretch

    def _moment(self, text: str | None) -> datetime | None:
        return None if text is None else self.job.schedule.local(datetime.fromisoformat(text))

    def _complete_decisions(self) -> int:
        span, lag = self.since.span, self.job.log.lag
        wait = parse_duration(lag) if isinstance(lag, str) else timedelta(0)
        return span.decisions if span.newest and span.newest - wait >= self.found.since else 0

    @cached_property
    def _are_new(self) -> bool:
        """Whether enough episodes have begun since the launch to stand for all."""
        return int(self.since.sample.is_start.sum()) >= MIN_STARTS

    def _wait(self) -> str | None:
        """Why the episodes have not gone on for long enough to be valued."""
        if not self.since.has_episodes:
            return None
        sample, horizon = self.since.sample, self.job.log.horizon
        every, date = sample.episodes, launch_date(self.found.since)
        has_next = every.is_followed | every.terminated | sample.has_next_columns
        if np.sum(has_next & sample.is_decided) < LEAST_DECISIONS:
            return f"Under {LEAST_DECISIONS} of the decisions since {date} show what followed."
        episodes = every[sample.is_decided]
        if horizon is None:
            is_open = self.job.gamma == 1 and not episodes.terminated.any()
            return f"No episode has ended since {date}." if is_open else None
        if not self._are_new:
            return f"Under {MIN_STARTS} episodes have begun since {date}."
        last = episodes.step == episodes.step.max()
        if episodes.step.max() + 1 < horizon and not episodes.terminated[last].all():
            return f"No episode has reached the horizon of {horizon:,} steps since {date}."
        return None

    def _outcome(self) -> Result:
        stretch = self.since
        if stretch.has_episodes and stretch.reference is None and not self._are_new:
            stretch = replace(stretch, reference=self.before.sample.starts)
        result = self._value(stretch.problem(AS_LOGGED, self.job.gamma))
        kept = tuple(one for one in result.findings if one.code not in ABOUT_THE_DRAWS)
        return replace(result, findings=kept)

    def _with_so_far(self, found: FollowUp) -> FollowUp:
        """Add the totals so far, of the episodes begun since, or with too few those under way.

        The value of single decisions is already what the books show.
        """
        sample, horizon = self.since.sample, self.job.log.horizon
        if not self.since.has_episodes or (horizon and not self._are_new):
            return found
        counted = sample.begun_in_it() if self._are_new else sample.begun_anew()
        steps = min(steps_seen(counted.complete_steps), horizon or MOST_STEPS, MOST_STEPS)
        with suppress(InputError):
            # The rows before cannot forecast a step that they never show.
            steps = min(steps, steps_seen(self._earlier().complete_steps) or steps)
        try:
            problem = _undiscounted(counted.stretch, AS_LOGGED, max(steps, 1))
        except InputError:
            return found
        if not (steps := min(steps, steps_seen(problem.log.step))):
            return found
        total = total_so_far(problem.log, steps)
        if problem.summary().lacks_rewards:
            modelled = self._value(_undiscounted(counted.stretch, AS_LOGGED, steps))
            total = Total(modelled.estimate, modelled.std_error)
        refit = self._refit(counted, steps)
        return with_so_far(found, steps, total, refit, problem.reward_name, are_new=self._are_new)

    def _earlier(self, steps: int | None = None) -> Sampled:
        """An episode under way stands for one that begins, so any run of steps can be its like."""
        sample = self.before.sample
        return sample if self._are_new else sample.begun_anew(every=steps)

    def _refit(self, counted: Sampled, steps: int) -> Result | str:
        try:
            stretch = self._earlier(steps).stretch
            if not self._are_new or self.job.reference is not None:
                stretch = replace(stretch, reference=counted.starts)
            return self._value(_undiscounted(stretch, self.policy, steps))
        except InputError as error:
            return str(error)

    def _value(self, problem: Problem) -> Result:
        alone: dict[str, object] = {"also": (), "reward_range": None, "planned_transitions": None}
        if problem.log.gamma == 0 and problem.log.start_episode is not None:
            # That is the mean reward whatever the models say. They serve only the checks.
            alone |= {"folds": 2, "repeats": 1}
        settings = self.job.estimator.model_copy(update=alone)
        return estimate_in_threads(problem, settings, workers=self.job.runner.workers).results[0]


def _undiscounted(stretch: Stretch, policies: Mapping[str, Candidate], steps: int) -> Problem:
    gaps = "keep" if stretch.spec.keeps_gaps else stretch.spec.gaps
    return stretch.problem(policies, 1, horizon=steps, discount_per=None, gaps=gaps)
