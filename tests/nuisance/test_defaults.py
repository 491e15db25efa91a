"""The default models, against exact values and invariances."""

import threading

import numpy as np
import pandas as pd
import pytest
import torch
from exact import tabular_sample

import d2ope
from d2ope.nuisance.fqe import FittedQEvaluation, retrace_correction, trace_coefficients
from d2ope.nuisance.networks import Adam, Layer, tensor
from d2ope.nuisance.omega import MinimaxOmega, RatioNetwork
from d2ope.nuisance.tau import MinimaxTau
from d2ope.reading.loading.load import load_problem
from d2ope.reading.logs.spec import LogSpec
from d2ope.study.misspecified import TabularNuisances
from d2ope.study.simulators import Circle, Shifting
from d2ope.util.arrays import discounted_cumsum

QUICK = {"folds": 2, "repeats": 1}
TASK = Shifting(steps=60)
LOG = TASK.log(20, 0)


def run(log, **options):
    return d2ope.evaluate(log, "columns:pi_*", "x*", 0.9, **{**QUICK, **options})


@pytest.fixture(scope="module")
def plain():
    return run(LOG)


def interval(result):
    return np.array([result.lower, result.estimate, result.upper])


@pytest.mark.parametrize(("unit", "origin"), [(1e6, 0), (1e-6, 0), (1, 1000)])
def test_the_rewards_unit_and_origin_carry_through(plain, unit, origin):
    moved = run(LOG.assign(reward=unit * LOG.reward + origin))
    restored = (interval(moved) - origin / (1 - 0.9)) / unit
    assert restored == pytest.approx(interval(plain), abs=0.01 * plain.std_error)


def test_a_state_columns_scale_changes_nothing(plain):
    moved = run(LOG.assign(x0=1e9 * LOG.x0 + 1e12, x1=1e-9 * LOG.x1))
    assert interval(moved) == pytest.approx(interval(plain), abs=0.01 * plain.std_error)


def test_the_order_of_the_actions_names_changes_nothing(plain):
    names = {0: "mid", 1: "top", 2: "low"}
    renamed = LOG.assign(action=LOG.action.map(names)).rename(
        columns={f"pi_{k}": f"pi_{v}" for k, v in names.items()}
    )
    assert interval(run(renamed)) == pytest.approx(interval(plain), abs=0.01 * plain.std_error)


@pytest.mark.parametrize("reward", [0.0, -3.7])
def test_equal_rewards_give_the_exact_value(reward):
    result = run(LOG.assign(reward=reward), reference=TASK.reference())
    assert interval(result) == pytest.approx(10 * reward, abs=1e-9)
    assert result.verdict == "ok"


def test_episodes_that_end_by_chance_and_are_cut_short_give_their_true_value():
    rng = np.random.default_rng(0)
    lives = rng.geometric(0.1, 4000)
    episode = np.repeat(np.arange(4000), np.minimum(lives, 5))
    log = pd.DataFrame({"episode_id": episode, "x": 1.0, "reward": 1.0})
    log["step"], log["action"] = (
        log.groupby("episode_id").cumcount(),
        rng.integers(2, size=len(log)),
    )
    log["terminated"] = log.step + 1 == lives[episode]
    result = d2ope.evaluate(log, "uniform", "x", 1.0, **QUICK)
    assert result.lower < 10 < result.upper
    assert result.std_error == pytest.approx(
        np.sqrt(0.9 / 0.1**3 / result.diagnostics["transitions"]), rel=0.2
    )


def test_a_log_with_one_state_and_one_action_gives_its_mean():
    rewards = np.random.default_rng(0).normal(size=500)
    result = d2ope.evaluate(
        pd.DataFrame({"x": 1, "action": "a", "reward": rewards}), "uniform", "x", 0, **QUICK
    )
    assert result.estimate == pytest.approx(rewards.mean(), abs=0.01)
    assert result.std_error == pytest.approx(rewards.std() / 500**0.5, rel=0.15)


def test_each_learner_finds_the_circles_exact_nuisance():
    circle = Circle()
    log = circle.log(200, 0).drop(columns="propensity")
    sample = load_problem(log, LogSpec(state=["x0"]), {"p": circle.target}, 0.95).samples["p"]
    exact = TabularNuisances.exact(circle, np.full((3, 2), 1 / 6))
    weights = MinimaxOmega().fit(sample, 0)
    taken = sample.policy > 0
    assert FittedQEvaluation().fit(sample, 0).values(sample)[taken] == pytest.approx(
        exact.values(sample)[taken], abs=0.2
    )
    assert weights.weights(sample) == pytest.approx(exact.weights(sample), rel=0.1)
    fitted = MinimaxTau(wide=True).fit(sample, 0).towers(sample)
    true = exact.towers(sample)
    wanted = true.u[:50] @ true.v_mean[:50].T
    assert fitted.u[:50] @ fitted.v_mean[:50].T == pytest.approx(wanted, abs=0.1 * wanted.max())


def test_the_default_learners_given_as_a_users_give_the_same_and_their_fields_count(plain):
    assert run(LOG, q=FittedQEvaluation(), omega=MinimaxOmega(), tau=MinimaxTau()) == plain
    assert run(LOG, q=FittedQEvaluation(rounds=1)).fqe != plain.fqe


@pytest.mark.parametrize(
    ("learner", "untrained"),
    [
        (FittedQEvaluation(), FittedQEvaluation(rounds=0)),
        (MinimaxOmega(), MinimaxOmega(steps=0)),
        (MinimaxTau(), MinimaxTau(ridges=(1e9,))),
    ],
    ids=["q", "omega", "tau"],
)
def test_fitting_lowers_the_held_out_loss(learner, untrained):
    training, held_out = (
        load_problem(TASK.log(60, 0), LogSpec(state=["x*"]), {"p": TASK.target}, 0.9)
        .samples["p"]
        .subset(np.arange(half * 1770, (half + 1) * 1770), np.arange(60))
        for half in (0, 1)
    )
    fitted, rough = (
        learner.held_out_loss(one.fit(training, 0), held_out) for one in (learner, untrained)
    )
    assert fitted < 0.9 * rough


def test_retrace_on_the_targets_own_log_is_the_discounted_sum_of_td_errors():
    sample = tabular_sample(Circle(), 2, 5, 0)
    delta = np.arange(10.0)
    found = retrace_correction(delta, trace_coefficients(sample, np.ones(10), 1.0))
    assert found[[0, 5]] == pytest.approx(delta.reshape(2, 5) @ 0.95 ** np.arange(5))
    assert retrace_correction(
        delta, trace_coefficients(sample, np.zeros(10), 1.0)
    ) == pytest.approx(delta)


def test_a_users_learners_are_used_as_they_are():
    circle = Circle()
    log, exact = circle.log(30, 0), TabularNuisances.exact(circle, np.full((3, 2), 1 / 6))
    result = d2ope.evaluate(
        log,
        circle.target,
        "x0",
        0.95,
        reference=pd.DataFrame({"x0": [0.0, 1, 2]}),
        q=exact,
        omega=exact,
        tau=exact,
    )
    assert result.fqe == pytest.approx(circle.true_value(), abs=1e-10)


@pytest.mark.parametrize(("output", "complaint"), [(np.ones(3), "shape"), (np.nan, "NaN")])
def test_a_model_with_bad_output_is_named(output, complaint):
    class Broken:
        def fit(self, sample, seed):
            return self

        def weights(self, sample):
            return output if np.ndim(output) else np.full(len(sample), output)

    exact = TabularNuisances.exact(Circle(), np.full((3, 2), 1 / 6))
    with pytest.raises(d2ope.InputError, match=f"ω gave {complaint}"):
        d2ope.evaluate(
            Circle().log(20, 0), "uniform", "x0", 0.95, q=exact, omega=Broken(), tau=exact
        )


def test_the_callers_torch_settings_neither_matter_nor_change(plain):
    before = torch.get_num_threads()
    torch.set_num_threads(3)
    torch.manual_seed(5)
    state = torch.get_rng_state()
    try:
        assert run(LOG, workers=2) == plain
        seen = []
        thread = threading.Thread(target=lambda: seen.append(torch.get_num_threads()))
        thread.start()
        thread.join()
        assert (torch.get_num_threads(), seen) == (3, [3])
        assert torch.equal(torch.get_rng_state(), state)
    finally:
        torch.set_num_threads(before)


def test_adam_takes_the_same_steps_as_torchs():
    ours, theirs = (Layer(3, 2, np.random.default_rng(0)) for _ in range(2))
    flat, reference, inputs = Adam(ours), torch.optim.Adam(theirs.parameters(), 0.05), torch.eye(3)
    for _ in range(30):
        flat.step(ours(inputs).square().sum(), 0.05)
        reference.zero_grad()
        theirs(inputs).square().sum().backward()
        reference.step()
    assert ours.weight.detach().numpy() == pytest.approx(theirs.weight.detach().numpy(), abs=1e-4)


def test_the_discounted_cumulative_sum_equals_the_loop():
    rng = np.random.default_rng(0)
    values, discounts = rng.normal(size=300), rng.choice([0, 0.9, 1, 1, 1], 300)
    expected = values.copy()
    for row in range(298, -1, -1):
        expected[row] += discounts[row] * expected[row + 1]
    assert discounted_cumsum(values, discounts) == pytest.approx(expected)


def test_the_gradient_of_omega_s_network_is_that_of_autograd():
    rng = np.random.default_rng(0)
    inputs, slope, first, last = (tensor(rng.normal(size=n)) for n in ((5, 50), 50, (4, 5), 3))
    network = RatioNetwork(5, 3, 0.4, rng)
    network.load_state_dict({"first": first, "last": last})
    layer = first.requires_grad_() @ inputs
    logit = layer[0] + last.requires_grad_() @ layer[1:].tanh() + np.log(np.expm1(1 / 0.4))
    expected = 0.4 * torch.nn.functional.softplus(logit)
    slopes = torch.autograd.grad(slope @ expected, [first, last])

    output, gradient = network.with_gradient(inputs)

    torch.testing.assert_close(output, expected)
    torch.testing.assert_close(gradient(slope), torch.cat([one.flatten() for one in slopes]))
