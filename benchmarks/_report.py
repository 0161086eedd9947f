"""From the figures of each round to Markdown tables."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from statistics import median

from . import headline
from ._catalog import TARGETS, WORKLOADS
from ._model import ROOT, Target
from ._rounds import Run

PAGE = ROOT / "benchmarks/RESULTS.md"

Figures = Mapping[str, Sequence[float]]  # by workload, one for each round


def tables(run: Run) -> str:
    sections = {
        "Beside the peers": _peers_table(run.figures),
        "Targets": _targets_table(run),
        "Every figure": _figures_table(run.figures),
    }
    found = [f"### {title}\n\n{body}" for title, body in sections.items() if body]
    return "\n\n".join([*found, *_omissions(run)])


def headline_table(name: str, run: Run) -> str:
    """Make one of the first tables of RESULTS.md, with the figures on both sides of each ratio."""

    def figure(name: str) -> str:
        return number(median(run.figures[name])) if name in run.figures else ""

    rows = [
        (
            f"{WORKLOADS[target.workload].title} ({WORKLOADS[target.workload].unit})",
            figure(target.workload),
            ", ".join(f"`{name}` {figure(name)}" for name in target.others),
            *_target_row(target, run.figures)[1:],
        )
        for target in headline.TABLES[name]
    ]
    header = ("Workload", "einkorn", "Against", "Result", "Range", "Target", "Met")
    return "\n\n".join([table(header, rows, ("einkorn", "Result", "Range")), *_omissions(run)])


def _omissions(run: Run) -> Iterator[str]:
    for why, names in [("Not installed", run.absent), ("**Failed**", run.failed)]:
        if names:
            yield f"{why}, so not measured: {', '.join(f'`{name}`' for name in names)}."


def contests(figures: Figures) -> dict[str, dict[str, Sequence[float]]]:
    """For each workload that a peer does too, the figures of einkorn and of each peer."""
    found: dict[str, dict[str, Sequence[float]]] = {}
    for name, values in figures.items():
        workload = WORKLOADS[name]
        found.setdefault(workload.task, {})[workload.peer or "einkorn"] = values
    return {task: by_peer for task, by_peer in found.items() if len(by_peer) > 1}


def _peers_table(figures: Figures) -> str:
    found = contests(figures)
    columns = list(dict.fromkeys(peer for by_peer in found.values() for peer in by_peer))
    rows = [
        (
            f"{WORKLOADS[task].title} ({WORKLOADS[task].unit})",
            *(number(median(by_peer[peer])) if peer in by_peer else "" for peer in columns),
        )
        for task, by_peer in found.items()
    ]
    return table(("Workload", *columns), rows, numeric=columns)


def _figures_table(figures: Figures) -> str:
    rows = [
        (f"`{name}`", WORKLOADS[name].title, *_summary(values), WORKLOADS[name].unit)
        for name, values in figures.items()
    ]
    return table(("Name", "Workload", "Median", "Range", "Unit"), rows)


def _targets_table(run: Run) -> str:
    chosen = {*run.figures, *run.absent, *run.failed}
    rows = [_target_row(t, run.figures) for t in TARGETS if {t.workload, *t.others} <= chosen]
    return table(("Figure", "Median", "Range", "Target", "Met"), rows)


def _target_row(target: Target, figures: Figures) -> tuple[str, ...]:
    bound = target.bound
    if not {target.workload, *target.others} <= figures.keys():
        return f"`{target.workload}`", "", "", bound, "**not measured**"
    label, values = f"`{target.workload}`", figures[target.workload]
    if target.others:
        hardest = max if target.under is None and target.at_most is None else min
        other = hardest(target.others, key=lambda name: median(figures[name]))
        label += f" / `{other}`" + (", the best peer" if len(target.others) > 1 else "")
        values = [own / theirs for own, theirs in zip(values, figures[other], strict=False)]
    met = target.is_met_by(median(values))
    return label, *_summary(values), bound, bound and ("yes" if met else "**no**")


def _summary(values: Sequence[float]) -> tuple[str, str]:
    spread = f"{number(min(values))} to {number(max(values))}" if len(values) > 1 else ""
    return number(median(values)), spread


def number(value: float) -> str:
    return f"{float(f'{value:.3g}'):,.0f}" if value >= 10 else f"{value:.2f}"


def table(
    header: Sequence[str],
    rows: Sequence[Iterable[str]],
    numeric: Sequence[str] = ("Median", "Range"),
) -> str:
    rule = ["---:" if title in numeric else "---" for title in header]
    return "\n".join(f"| {' | '.join(row)} |" for row in (header, rule, *rows)) if rows else ""


def write_block(name: str, text: str) -> None:
    """Replace what stands between a pair of markers in RESULTS.md."""
    begin, end = f"<!-- begin {name} -->", f"<!-- end {name} -->"
    before, _, rest = PAGE.read_text("utf-8").partition(begin)
    _, found, after = rest.partition(end)
    if not found:
        raise LookupError(f"{PAGE} has no place between {begin} and {end}")
    PAGE.write_text(f"{before}{begin}\n{text}\n{end}{after}", "utf-8")
