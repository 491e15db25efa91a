"""The report as one page, with no script and nothing to fetch."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from functools import cache
from pathlib import Path
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup

from d2ope.core.results import Evaluation
from d2ope.decisions.choosing import with_choice
from d2ope.errors import InputError
from d2ope.report import charts, grids, ranking
from d2ope.report.lead import lead
from d2ope.report.next_step import next_step
from d2ope.report.sweeps import sweeps
from d2ope.util.text import printable

History = Sequence[Mapping[str, Any]]


def page(
    evaluation: Evaluation,
    history: History = (),
    title: str = "",
    subtitle: str = "",
    failures: Sequence[str] = (),
) -> str:
    """`history` holds rows of `ope.estimate_history`, and `failures` tells of later runs."""
    evaluation = with_choice(evaluation)
    leaders = ranking.shortlist(evaluation, ranking.IN_DETAIL)
    return render(
        "page.html",
        title=title or "Policy evaluation",
        subtitle=subtitle,
        failures=failures,
        **top(evaluation),
        next_step=next_step(evaluation),
        q_values=grids.q_values(evaluation),
        everyone=ranking.everyone(evaluation),
        reward=evaluation.results[0].reward,
        is_lift=bool(evaluation.comparisons),
        over_time=charts.over_time(leaders),
        actions=grids.actions(leaders),
        weights=charts.weight_curves(leaders),
        details=grids.behind_the_answer(leaders),
        traces=charts.traces(ranking.history_of_leaders(history, evaluation)),
        settings=grids.settings(evaluation).split("\n"),
    )


def summary(evaluation: Evaluation) -> str:
    """The top of the report, to sit inside a notebook's page."""
    return render(
        "summary.html", **top(evaluation), next_step=next_step(evaluation, in_python=True)
    )


def top(evaluation: Evaluation) -> dict[str, Any]:
    """What the page and the notebook's view both show."""
    evaluation = with_choice(evaluation)
    return {
        "lead": lead(evaluation),
        "ranking": ranking.ranking(evaluation),
        "sweeps": list(sweeps(evaluation)),
        "notices": ranking.notices(evaluation),
        "grids": ranking.after_the_lead(evaluation),
    }


def history_image(history: History) -> str:
    return render("history.svg", traces=charts.traces(history))


def check_destination(path: str | os.PathLike[str]) -> Path:
    """Refuse to replace anything but a page, so that a slip cannot cost a log or a warehouse."""
    file = Path(os.path.expanduser(path))  # noqa: PTH111 (Path's own raises on an unknown user)
    if file.suffix.lower() not in (".html", ".htm") or file.is_dir():
        raise InputError(f"The report cannot be written to {file}. Name a file that ends in .html.")
    if not file.parent.is_dir():
        raise InputError(f"The report's folder {file.parent} does not exist. Create it.")
    return file


def write(text: str, path: str | os.PathLike[str]) -> None:
    check_destination(path).write_text(text, "utf-8")


def whole_page(fragment: str, title: str, **values: Any) -> str:
    """A file of its own, from a template that can also sit inside a notebook."""
    return render("whole_page.html", fragment=fragment, title=title, **values)


def render(template: str, **values: Any) -> str:
    return _environment().get_template(template).render(values)


@cache
def _environment() -> Environment:
    environment = Environment(
        loader=PackageLoader("d2ope.report"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        finalize=lambda value: value if isinstance(value, Markup) else printable(str(value)),
    )
    environment.globals.update(axis_of=charts.axis_of, WORDS=grids.WORDS)
    return environment
