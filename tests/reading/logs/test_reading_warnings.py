"""Each warning from reading a log: a log that raises it, and a like one that does not."""

from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
import pytest
from sample_logs import codes, load, saved_by_r, steady_log, with_next

from d2ope.core.notes import Notes
from d2ope.core.schedules import Schedule
from d2ope.flows.schedules import cron_findings

# 40 episodes of 10 steps that never terminate, with two states and two equally likely actions.
LOG = steady_log(40, cut=10)
LAST = LOG.step == 9
WITH_NEXT = with_next(LOG, ["x"])
# Episodes that end by chance, unless logging stops first.
ENDING = steady_log(200, cut=5, ending_rate=0.3)
ONE_EPISODE = steady_log(1, cut=100)
STARTS = pd.DataFrame({"x": [0, 1]})
GROUPED = (
    LOG[["x", "action"]].assign(reward=LOG.step * (1 + LOG.x)).value_counts().reset_index(name="n")
)


def changed(**columns):
    return load(LOG.assign(**columns))


def either(flags, no, yes):
    return np.where(flags, yes, no)


def with_reference_plan(plan):
    log = LOG.assign(x=either(LOG.x, "basic", "pro"))
    return load(log, reference=pd.DataFrame({"x": ["basic", plan]}))


def with_done(done):
    log = LOG.drop(columns="terminated").assign(done=done, truncated=LAST & (LOG.episode_id < 20))
    return load(log, terminated="done")


def with_time_for_step(time):
    return load(LOG.drop(columns="step").assign(timestamp=time))


def with_one_propensity(propensity):
    return changed(propensity=either(LOG.index == 3, 0.5, propensity))


def from_r(kind):
    with TemporaryDirectory() as folder:
        return load(saved_by_r(LOG, Path(folder, "log.rds"), "x", kind), state="x")


def saved(encodings, gamma=0.9):
    with TemporaryDirectory() as folder:
        for name, encoding in encodings.items():
            Path(folder, name).parent.mkdir(exist_ok=True)
            LOG.assign(town="Nîmes").to_csv(Path(folder, name), encoding=encoding)
        return load(folder, state="x", gamma=gamma)


def recorded(*stretches):
    table = pd.DataFrame(
        {
            "eps_id": LOG.episode_id,
            "obs": LOG.x,
            "actions": LOG.action,
            "rewards": 1,
            "truncateds": LAST,
        }
    )
    with TemporaryDirectory() as folder:
        for number, (first, end) in enumerate(stretches):
            table[first:end].to_parquet(Path(folder, f"{number}.parquet"), index=False)
        return load(folder, state="obs")


def scheduled(cron):
    return Notes([*cron_findings(Schedule(cron=cron))])


# code: (a case in which it fires, a like case in which it does not)
PAIRS = {
    "dropouts_left_out": (
        lambda: changed(terminated=LAST & (LOG.episode_id > 0)),
        lambda: changed(terminated=LAST),
    ),
    "state_columns_left_out": (
        lambda: load(LOG, state=["*"]),
        lambda: load(LOG, state=["x*"]),
    ),
    "missing_state_values": (
        lambda: changed(x=either(LOG.index == 3, LOG.x, np.nan)),
        lambda: changed(x=either(LOG.index == 3, LOG.x, 0.0)),
    ),
    "similar_categories": (
        lambda: changed(x=either(LOG.x, "pro", "Pro")),
        lambda: changed(x=either(LOG.x, "pro", "Plus")),
    ),
    "reference_categories_unknown": (
        lambda: with_reference_plan("gold"),
        lambda: with_reference_plan("pro"),
    ),
    "next_states_disagree": (
        lambda: load(WITH_NEXT.assign(next_x=WITH_NEXT.x)),
        lambda: load(WITH_NEXT),
    ),
    "similar_actions": (
        lambda: changed(action=either(LOG.action, "email", "Email")),
        lambda: changed(action=either(LOG.action, "email", "Mail")),
    ),
    "propensities_all_one": (
        lambda: changed(propensity=1.0),
        lambda: changed(propensity=1.0, action=0),
    ),
    "tiny_propensity": (
        lambda: with_one_propensity(1e-6),
        lambda: with_one_propensity(0.05),
    ),
    "propensities_miscalibrated": (
        lambda: changed(propensity=either(LOG.action, 0.9, 0.1)),
        lambda: changed(propensity=0.5),
    ),
    "independent_rows": (
        lambda: load(WITH_NEXT.drop(columns=["episode_id", "step"]), reference=STARTS),
        lambda: load(WITH_NEXT, reference=STARTS),
    ),
    "one_trajectory": (
        lambda: load(ONE_EPISODE.drop(columns="episode_id")),
        lambda: load(ONE_EPISODE),
    ),
    "episodes_in_file_order": (
        lambda: load(LOG.assign(truncated=LAST).drop(columns="episode_id")),
        lambda: load(LOG.assign(truncated=LAST)),
    ),
    "steps_in_file_order": (
        lambda: load(LOG.drop(columns="step")),
        lambda: load(LOG),
    ),
    "rows_out_of_order": (
        lambda: with_time_for_step(100 - LOG.step),
        lambda: with_time_for_step(100 + LOG.step),
    ),
    "irregular_steps": (
        lambda: changed(step=LOG.step**2),
        lambda: changed(step=LOG.step * 7),
    ),
    "late_starts": (
        lambda: load(LOG.query("episode_id >= 10 or step >= 3")),
        lambda: load(LOG.query("episode_id >= 10 or step < 7")),
    ),
    "gaps": (
        lambda: load(LOG.query("episode_id >= 10 or step != 5")),
        lambda: load(LOG.query("episode_id >= 10 or step != 9")),
    ),
    "done_includes_truncated": (
        lambda: with_done(LAST & (LOG.episode_id < 30)),
        lambda: with_done(LAST & LOG.episode_id.between(20, 29)),
    ),
    "endings_dropped": (
        lambda: load(ENDING),
        lambda: load(ENDING.assign(next_x=ENDING.x.shift(-1, fill_value=0))),
    ),
    "unnamed_end_flag": (
        lambda: changed(churned=LAST & (LOG.episode_id < 20)),
        lambda: changed(churned=LOG.episode_id < 20),
    ),
    "propensities_missing": (lambda: with_one_propensity(np.nan), lambda: with_one_propensity(0.5)),
    "arms_are_kept": (
        lambda: changed(action=LOG.episode_id % 2),
        lambda: changed(action=LOG.step % 2),
    ),
    "weights_like_counts": (
        lambda: load(GROUPED, gamma=0, weight="n"),
        lambda: load(GROUPED.assign(n=GROUPED.n / 3), gamma=0, weight="n"),
    ),
    "counts_of_averages": (
        lambda: load(GROUPED.groupby(["x", "action"]).sum().reset_index(), gamma=0, count="n"),
        lambda: load(GROUPED, gamma=0, count="n"),
    ),
    "always_available": (
        lambda: load(LOG.assign(can_1=True), available="can_*"),
        lambda: load(LOG.assign(can_0=True, can_1=True), available="can_*"),
    ),
    "rewards_missing_at_random": (
        lambda: load(
            LOG.assign(reward=LOG.reward.mask(LOG.step == 3)), missing_rewards="at_random"
        ),
        lambda: load(LOG, missing_rewards="at_random"),
    ),
    "named_like_a_cost": (
        lambda: load(LOG.assign(total_cost=1), reward="total_cost"),
        lambda: load(LOG.assign(costume=1), reward="costume"),
    ),
    "sampled_starts": (
        lambda: load(WITH_NEXT.assign(w=1 + LOG.x, step=LOG.step + 100), weight="w"),
        lambda: load(WITH_NEXT.assign(w=1 + LOG.x), weight="w"),
    ),
    "category_for_each_row": (
        lambda: changed(x="note " + LOG.index.astype(str)),
        lambda: changed(x="store " + LOG.episode_id.astype(str)),
    ),
    "encoding_assumed": (lambda: saved({"a.csv": "cp1252"}), lambda: saved({"a.csv": "utf-8"})),
    "files_left_out": (
        lambda: saved({"a.csv": "utf-8", "b.dat": "utf-8"}),
        lambda: saved({"a.csv": "utf-8", "_SUCCESS": "utf-8"}),
    ),
    "files_are_copies": (
        lambda: saved({"a.csv": "utf-8", "a (1).csv": "utf-8"}, gamma=0),
        lambda: saved({"day=1/a.csv": "utf-8", "day=2/a.csv": "utf-8"}, gamma=0),
    ),
    "unknown_r_class": (lambda: from_r("units"), lambda: from_r("AsIs")),
    "table_format_ignored": (
        lambda: saved({"a.csv": "utf-8", ".hoodie/b": "utf-8"}),
        lambda: saved({"a.csv": "utf-8"}),
    ),
    "repeated_recordings": (
        lambda: recorded((0, 100), (0, 400)),
        lambda: recorded((0, 100), (100, 400)),
    ),
    "recorded_starts_lost": (
        lambda: recorded((0, 105), (115, 400)),
        lambda: recorded((0, 105), (105, 400)),
    ),
    "cron_not_served": (lambda: scheduled("0 6 LW * *"), lambda: scheduled("0 6 L * *")),
    "cron_read_differently": (lambda: scheduled("0 6 1-7 * */7"), lambda: scheduled("0 6 1-7 * *")),
    "time_limit": (
        lambda: load(LOG.assign(terminated=LAST), state=["x"]),
        lambda: load(LOG.assign(terminated=LAST), state=["x", "step"]),
    ),
}


def test_the_log_that_the_cases_start_from_is_sound():
    assert not load(LOG).findings


@pytest.mark.parametrize("code", PAIRS)
def test_it_fires(code):
    fires, _ = PAIRS[code]
    assert code in codes(fires())


@pytest.mark.parametrize("code", PAIRS)
def test_it_stays_quiet(code):
    _, quiet = PAIRS[code]
    assert code not in codes(quiet())
