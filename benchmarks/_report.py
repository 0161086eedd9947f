"""From the figures of each round to Markdown tables."""

from collections.abc import Iterable, Mapping, Sequence
from statistics import median

from . import TARGETS, WORKLOADS
from ._model import Target

Figures = Mapping[str, Sequence[float]]  # by workload, one for each round


def tables(figures: Figures) -> str:
    rows = [
        (f"`{name}`", WORKLOADS[name].title, *_summary(values), WORKLOADS[name].unit)
        for name, values in figures.items()
    ]
    found = [_table(("Name", "Workload", "Median", "Range", "Unit"), rows)]
    measured = [t for t in TARGETS if {t.workload, t.over} <= {*figures, None}]
    if measured:
        rows = [_target_row(target, figures) for target in measured]
        found.append(_table(("Figure", "Median", "Range", "Target", "Met"), rows))
    return "\n\n".join(found)


def _target_row(target: Target, figures: Figures) -> tuple[str, ...]:
    label, values = f"`{target.workload}`", figures[target.workload]
    if target.over is not None:
        label += f" / `{target.over}`"
        values = [own / other for own, other in zip(values, figures[target.over], strict=True)]
    if target.at_least is not None:
        bound, met = f"at least {target.at_least:,g}", median(values) >= target.at_least
    elif target.under is not None:
        bound, met = f"under {target.under:,g}", median(values) < target.under
    else:
        return label, *_summary(values), "", ""
    return label, *_summary(values), bound, "yes" if met else "**no**"


def _summary(values: Sequence[float]) -> tuple[str, str]:
    return _number(median(values)), f"{_number(min(values))} to {_number(max(values))}"


def _number(value: float) -> str:
    return f"{float(f'{value:.3g}'):,.0f}" if value >= 10 else f"{value:.2f}"


def _table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    rule = ["---:" if title in ("Median", "Range") else "---" for title in header]
    return "\n".join(f"| {' | '.join(row)} |" for row in (header, rule, *rows))
