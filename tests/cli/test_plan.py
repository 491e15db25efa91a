"""An answer that cannot tell gives the command that plans a better log, and that command runs."""

import html
import json
import shlex

import numpy as np
import pytest
from decisions.test_planning import NEW, OLD, QUICK, offers
from made_up import HOSTILE_NAME, run_in_process

import d2ope
from d2ope.report import markdown
from d2ope.report.next_step import next_step

FLAGS = "--state", "x", "--gamma", 0, "--workers", 1, "--json"
JOB = f"""\
warehouse = "warehouse.duckdb"
gamma = 0
log = {{ path = "it's a log.csv", state = ["x"] }}
policies = {{ old = "{OLD}", new = "{NEW}", other = "uniform" }}
estimator = {{ folds = 2, repeats = 1 }}
"""


def saved(folder, **traits):
    offers(3000, **traits).to_csv(file := folder / "it's a log.csv", index=False)
    return file


def planned_by(command, cli):
    program, *arguments = shlex.split(command)
    run = cli(*arguments, "--workers", 1, "--json")
    assert (program, run.status) == ("d2ope", 0), run.err
    return json.loads(run.out)


@pytest.mark.parametrize(("epsilon", "decision"), [(0.2, "cannot_tell"), (0, "no_decision")])
@pytest.mark.slow
def test_the_command_in_the_answer_gives_a_plan(cli, tmp_path, epsilon, decision):
    policies = "--policy", f"old={OLD}", "--policy", f"new={NEW}"
    log, page = saved(tmp_path, epsilon=epsilon), tmp_path / "report.html"
    answer = json.loads(cli("evaluate", log, *policies, *FLAGS, "--report", page).out)
    assert answer["comparisons"][0]["decision"] == decision
    assert answer["plan_command"] in html.unescape(page.read_text("utf-8"))
    plan = planned_by(answer["plan_command"], cli)
    assert (plan["policy"], plan["baseline"], bool(plan["rough"])) == ("new", "old", not epsilon)
    assert plan["changed"] == pytest.approx(0.2, abs=0.03)


def test_one_policy_without_overlap_is_planned_against_things_as_usual(cli, tmp_path):
    run = cli("evaluate", saved(tmp_path, epsilon=0), "--policy", f"new={NEW}", *FLAGS)
    plan = planned_by(json.loads(run.out)["plan_command"], cli)
    assert (plan["baseline"], plan["coin"]["is_action"]) == ("logged", True)


def test_a_jobs_answer_names_its_file_and_one_candidate(cli, tmp_path):
    saved(tmp_path)
    (tmp_path / "job.toml").write_text(JOB, "utf-8")
    evaluation = run_in_process(tmp_path / "job.toml").evaluation
    command = next_step(evaluation).command
    assert f"\n    {command}\n" in markdown.report(evaluation)
    run = cli(*shlex.split(command)[1:])
    assert (run.status, "How to log with the coin" in run.out) == (0, True)
    refused = cli("plan", tmp_path / "job.toml", "--lift", 1)
    assert (refused.status, "--candidate" in refused.err) == (2, True)


def test_a_notebook_gets_a_call_that_runs():
    log = offers(1000)
    answer = d2ope.compare(log, {"old": OLD, HOSTILE_NAME: NEW}, "x", 0, **QUICK)
    call = next_step(answer, in_python=True).command
    assert call in html.unescape(answer._repr_html_())
    assert HOSTILE_NAME not in answer._repr_html_()
    assert eval(call, {"d2ope": d2ope, "log": log}).policy == HOSTILE_NAME


def test_no_new_log_is_proposed_for_a_candidate_that_the_winner_beats():
    log = offers(1000, epsilon=1)
    log["reward"] += np.where(log.x >= 0.5, 2 * log.action, 0)
    answer = d2ope.compare(log, {"old": OLD, "new": NEW, "all": "constant:1"}, "x", 0, **QUICK)
    assert (answer.recommended, answer.lift("new").decision) == ("all", "cannot_tell")
    assert next_step(answer) is None
