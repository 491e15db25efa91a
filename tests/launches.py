"""A job whose log grows past a launch."""

from datetime import UTC, datetime

from made_up import result, run_in_process

from d2ope.study.simulators.launch import Launch

TASK = Launch(day=10, arrivals=40)
RULE = f'new = "{TASK.new.spec}"'
JOB = """\
name = "offers"
warehouse = "warehouse.duckdb"
lock_timeout = 0
gamma = {gamma}
[log]
path = "log.parquet"
state = ["usage", "tenure"]
{log}
[policies]
{policies}
[estimator]
folds = 2
repeats = 1
[runner]
workers = 1
{more}
"""
SHIPPED = '[shipped]\npolicy = "{policy}"\nsince = {since}\n[alerts]\nforecast = true\n'


def job_file(folder, rows=None, since=None, policy="new", **parts):
    """With `since`, the policy has been shipped."""
    if rows is not None:
        rows.to_parquet(folder / "log.parquet")
    parts = {"gamma": 0, "log": 'time = "day"', "policies": RULE, "more": ""} | parts
    shipped = SHIPPED.format(policy=policy, since=since) if since else ""
    (folder / "job.toml").write_text(JOB.format(**parts) + shipped, "utf-8")
    return folder / "job.toml"


def january(day):
    return datetime(2025, 1, day, tzinfo=UTC)


def run_with(file, end=None, estimate=0.0, std_error=0.05, policy="new", **more):
    """The job's own value is given, so that only a follow-up fits anything."""
    return run_in_process(file, end and january(end), [result(policy, estimate, std_error, **more)])
