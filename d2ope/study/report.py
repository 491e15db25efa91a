"""A study's summary as Markdown tables and as plots."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

from scipy.stats import norm

from d2ope.study.summary import HEADLINE, Accuracy, CellSummary

Summaries = Mapping[str, CellSummary]
ACCURACY_HEADINGS = ["coverage", "width", "bias", "RMSE"]


def headline_table(summaries: Summaries) -> str:
    headings = ["cell", "runs", "truth", "gain / s.e.", *ACCURACY_HEADINGS, "bias / s.e."]
    headings += ["width ratio", "ok / caution / unreliable", "ok and missed", "CPU s"]
    rows = [_headline_row(name, cell) for name, cell in _of_one_task(summaries).items()]
    return _table(headings, rows) if rows else ""


def _of_one_task(summaries: Summaries) -> Summaries:
    return {name: cell for name, cell in summaries.items() if not cell.by_trait}


def estimator_table(summaries: Summaries) -> str:
    rows = [
        [name, label, *_accuracy_cells(accuracy)]
        for name, cell in _of_one_task(summaries).items()
        for label, accuracy in cell.estimators.items()
    ]
    return _table(["cell", "estimator", *ACCURACY_HEADINGS], rows)


def findings_table(summaries: Summaries) -> str:
    def shares(found: Mapping[str, float] | Mapping[int, float]) -> str:
        return ", ".join(f"{key}: {share:.1%}" for key, share in found.items())

    rows = [[name, shares(cell.orders), shares(cell.findings)] for name, cell in summaries.items()]
    return _table(["cell", "order chosen", "warnings"], rows)


def traits_table(summaries: Summaries) -> str:
    """Empty unless a cell has drawn tasks. Their values differ in scale, so it gives no widths."""
    rows = []
    for name, cell in summaries.items():
        levels = [
            (trait, level, found)
            for trait, of in cell.by_trait.items()
            for level, found in of.items()
        ]
        lifts = [(label, "", lift.when_ok) for label, lift in cell.lifts.items()]
        for trait, level, found in [("all", "", cell.when_ok), *lifts, *levels] if levels else []:
            figures = found.ok, found.coverage, found.relative_error
            rows.append(
                [
                    name,
                    trait,
                    level,
                    str(found.runs),
                    *("" if x is None else f"{x:.3f}" for x in figures),
                ]
            )
    headings = ["cell", "trait", "level", "tasks", "ok", "coverage when ok", "error / half-width"]
    notes = [
        note for name, cell in summaries.items() if cell.by_trait for note in _notes(name, cell)
    ]
    return "\n\n".join([_table(headings, rows), *notes]) if rows else ""


def _notes(name: str, cell: CellSummary) -> Iterator[str]:
    yield (
        f"In {cell.far_from_log:.0%} of the tasks of {name}, the target's value is 3 standard "
        "errors or more from the logging policy's."
    )
    for label, lift in cell.lifts.items():
        yield (
            f"On the {label}, the report said to go ahead in {lift.go_aheads} tasks. In "
            f"{lift.wrong_go_aheads} of those the target was in truth worse."
        )
    if cell.narrowing is not None:
        yield f"The median width is {cell.narrowing:.2f} of that at the tasks' own size."


def main_tables(summaries: Summaries) -> str:
    return "\n\n".join(filter(None, [headline_table(summaries), traits_table(summaries)]))


def write_report(summaries: Summaries, folder: Path) -> None:
    tables = [table(summaries) for table in (main_tables, findings_table, estimator_table)]
    (folder / "summary.md").write_text("\n\n".join(tables) + "\n", encoding="utf-8")
    if plotted := _of_one_task(summaries):
        _plot_cells(plotted, folder / "coverage.png")
        _plot_orders(plotted, folder / "orders.png")


def width_ratio(cell: CellSummary) -> float:
    """The median width, over that of a normal interval that knew the RMSE."""
    accuracy = cell.estimators[HEADLINE]
    ideal = 2 * float(norm.ppf((1 + cell.level) / 2)) * accuracy.rmse
    return (accuracy.width or 0.0) / ideal if ideal else 1.0


def _headline_row(name: str, cell: CellSummary) -> list[str]:
    return [
        name,
        str(cell.runs),
        f"{cell.truth:.4g}",
        "" if cell.gain_in_errors is None else f"{cell.gain_in_errors:.1f}",
        *_accuracy_cells(cell.estimators[HEADLINE]),
        "" if cell.standardised_bias is None else f"{cell.standardised_bias:+.2f}",
        f"{width_ratio(cell):.2f}",
        " / ".join(f"{share:.2f}" for share in cell.verdicts.values()),
        f"{cell.ok_and_missed:.3f}",
        f"{cell.cpu_seconds:.1f}",
    ]


def _accuracy_cells(found: Accuracy) -> list[str]:
    errors = [
        f"{found.bias:+.2g}" if abs(found.bias) < 10 else f"{found.bias:+.3g}",
        f"{found.rmse:.3g}",
    ]
    if found.coverage is None:
        return ["", "", *errors]
    return [f"{found.coverage:.3f} ± {found.coverage_error:.3f}", f"{found.width:.3g}", *errors]


def _table(headings: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    widths = [max(3, *map(len, column)) for column in zip(headings, *rows, strict=True)]
    lines = [headings, ["-" * width for width in widths], *rows]
    return "\n".join("| " + " | ".join(map(str.ljust, line, widths)) + " |" for line in lines)


def _plot_cells(summaries: Summaries, path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(10, 1.4 + 0.28 * len(summaries)), layout="constrained")
    coverage, width, verdicts = figure.subplots(1, 3, sharey=True)
    for row, cell in enumerate(summaries.values()):
        found = cell.estimators[HEADLINE]
        coverage.errorbar(
            found.coverage, row, xerr=2 * (found.coverage_error or 0), fmt="o", color="C0"
        )
        coverage.vlines(cell.level, row - 0.5, row + 0.5, color="grey", linewidth=1)
        width.plot(width_ratio(cell), row, "o", color="C0")
        left = 0.0
        for share, colour in zip(
            cell.verdicts.values(), ("#009e73", "#f0c442", "#d55e00"), strict=True
        ):
            verdicts.barh(row, share, left=left, color=colour)
            left += share
    width.axvline(1, color="grey", linewidth=1)
    coverage.set_yticks(range(len(summaries)), list(summaries))
    coverage.invert_yaxis()
    coverage.set_xlabel("coverage ± 2 errors")
    width.set_xlabel("width ratio")
    verdicts.set_xlabel("ok / caution / unreliable")
    figure.savefig(path, dpi=100)


def _plot_orders(summaries: Summaries, path: Path) -> None:
    from matplotlib.figure import Figure

    columns = min(5, len(summaries))
    rows = -(-len(summaries) // columns)
    figure = Figure(figsize=(max(4, 2.2 * columns), 0.5 + 1.7 * rows), layout="constrained")
    panels = figure.subplots(rows, columns, sharey=True, squeeze=False).ravel()
    for panel, (name, cell) in zip(panels, summaries.items(), strict=False):
        found = [a for label, a in cell.estimators.items() if label.startswith("order ")]
        orders = range(1, len(found) + 1)
        panel.plot(orders, [a.coverage for a in found], "o-", label="coverage")
        panel.plot(
            orders,
            [min(a.rmse for a in found) / (a.rmse or 1) for a in found],
            "s--",
            label="least RMSE / RMSE",
        )
        panel.axhline(cell.level, color="grey", linewidth=1)
        panel.set(xticks=orders, ylim=(0, 1.05))
        panel.set_title(name, fontsize=9)
    for unused in panels[len(summaries) :]:
        unused.set_axis_off()
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=2)
    figure.supxlabel("order of debiasing", fontsize=10)
    figure.savefig(path, dpi=100)
