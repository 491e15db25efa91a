"""Small logs with known answers, and plain ways to look at what was understood of them."""

from dataclasses import fields

import numpy as np
import pandas as pd
import polars as pl

from d2ope import evaluate
from d2ope.core.transitions import Transitions
from d2ope.reading.loading.load import load_problem
from d2ope.reading.logs.spec import LogSpec

STATE = ["x*", "plan", "member"]


def mixed_log(lengths=(1, 3, 50, 7, 12, 9), seed=0):
    """Every kind of column. Every other episode terminates."""
    rng = np.random.default_rng(seed)
    rows = sum(lengths)
    episode = np.repeat(np.arange(len(lengths)), lengths)
    step = np.concatenate([np.arange(length) for length in lengths])
    target = rng.integers(10, 50, rows) / 100
    return pd.DataFrame(
        {
            "episode_id": episode,
            "step": step,
            "x1": rng.normal(size=rows).round(4),
            "x2": rng.normal(1500, 400, rows).round(2),
            "plan": rng.choice(["basic", "café", "pro plus"], rows),
            "member": rng.random(rows) < 0.5,
            "action": rng.permutation(np.arange(rows) % 3),
            "reward": rng.normal(1, 1, rows).round(4),
            "propensity": rng.integers(30, 37, rows) / 100,
            "pi_0": target,
            "pi_1": 0.25,
            "pi_2": (0.75 - target).round(2),
            "terminated": (step == np.repeat(lengths, lengths) - 1) & (episode % 2 == 1),
        }
    )


def steady_log(episodes, cut, ending_rate=0.0, seed=0):
    """Reward 1 at every step. `cut` is when logging stops: one number, or one for each episode."""
    rng = np.random.default_rng(seed)
    lifetime = rng.geometric(ending_rate, episodes) if ending_rate else np.full(episodes, 10**9)
    lengths = np.minimum(lifetime, cut)
    step = np.concatenate([np.arange(length) for length in lengths])
    return pd.DataFrame(
        {
            "episode_id": np.repeat(np.arange(episodes), lengths),
            "step": step,
            "x": rng.integers(2, size=len(step)),
            "action": rng.integers(2, size=len(step)),
            "reward": 1.0,
            "terminated": step == np.repeat(lifetime, lengths) - 1,
        }
    )


def with_next(log, columns):
    """`next_` columns as shift(-1) makes them, which leaves each episode's last one blank."""
    following = log.groupby("episode_id")[list(columns)].shift(-1)
    return pd.concat([log, following.add_prefix("next_")], axis=1)


def saved_by_r(log, path, name, kind):
    """As an .rds file in which one column has an R class."""
    import rdata
    from rdata.conversion.to_r import ConverterFromPythonToR

    saved = rdata.conversion.convert_python_to_r_data(log.astype(float))
    column = saved.object.value[list(log.columns).index(name)]
    column.attributes = ConverterFromPythonToR().convert_to_r_attributes(
        {"class": np.array([kind])}
    )
    column.info.attributes = column.info.object = True
    rdata.unparser.unparse_file(path, saved, file_type="rds")
    return path


def load(log, policy="uniform", state=None, gamma=0.9, reference=None, seed=0, base=None, **keys):
    if state is None:
        state = (
            ["x"] if isinstance(log, pd.DataFrame | pl.DataFrame) and "x" in log.columns else STATE
        )
    spec = LogSpec(state=state, **keys)
    return load_problem(log, spec, {"new": policy}, gamma, reference, seed, base)


def codes(problem):
    return {finding.code for finding in problem.findings}


def finding(problem, code):
    (found,) = [one for one in problem.findings if one.code == code]
    return found


def quick(*arguments, **keywords):
    """`d2ope.evaluate` with the fewest fits."""
    return evaluate(*arguments, **{"folds": 2, "repeats": 1} | keywords)


def assert_same(one, other, *, tolerance=0.0, ignore=()):
    """The two problems hold the same arrays, so every estimate from them is the same."""
    first, second = one.samples["new"], other.samples["new"]
    np.testing.assert_allclose(first.states.values, second.states.values, 0, tolerance)
    for name in [field.name for field in fields(Transitions)] + ["policy"]:
        left, right = getattr(first, name), getattr(second, name)
        if name in ("states", "actions", "period", *ignore) or (left is None and right is None):
            continue
        np.testing.assert_allclose(left, right, 0, tolerance, err_msg=name)


def tabular_value(problem):
    """The policy's exact value in the MDP whose probabilities are the log's frequencies."""
    sample = problem.samples["new"]
    values = np.nan_to_num(sample.states.values, nan=99)
    kind = np.unique(values, axis=0, return_inverse=True)[1].ravel()
    count, actions = kind.max() + 1, len(sample.actions)
    policy = np.zeros((count, actions))
    policy[kind] = sample.policy
    visits = np.zeros((count, actions))
    np.add.at(visits, (kind[sample.state], sample.action), 1)
    weight = (policy / np.maximum(visits, 1))[kind[sample.state], sample.action]
    moves = np.zeros((count, count))
    np.add.at(moves, (kind[sample.state], kind[sample.next_state]), weight * sample.discount)
    rewards = np.bincount(kind[sample.state], weight * sample.reward, count)
    return np.linalg.solve(np.eye(count) - moves, rewards)[kind[sample.start]].mean()
