"""The chart of the performance page: a panel of bars for each workload that peers do too."""

from collections.abc import Iterator, Mapping, Sequence
from html import escape
from statistics import median

from ._catalog import WORKLOADS
from ._report import Figures, contests, number
from .peers import LIBRARIES

COLUMNS, PANEL_WIDTH, MARGIN = 2, 440, 16
LABEL_WIDTH, LONGEST_BAR, ROW, HEADING = 72, 270, 19, 42
COLOURS = {"einkorn": "#b4690e", "baseline": "#dcb37f", **dict.fromkeys(LIBRARIES, "#7b8ca3")}
PALE = "#d5d9de"
LEGEND = "Bars are medians, and lines the range. Pale bars are not Python actor libraries."


def chart(figures: Figures) -> str:
    panels, shapes, top = list(contests(figures).items()), [], MARGIN
    for start in range(0, len(panels), COLUMNS):
        row = panels[start : start + COLUMNS]
        for column, (task, by_peer) in enumerate(row):
            shapes.append(f'<g transform="translate({MARGIN + column * PANEL_WIDTH} {top})">')
            shapes += [*_panel(task, by_peer), "</g>"]
        top += HEADING + ROW * max(len(by_peer) for _, by_peer in row) + MARGIN
    width, height = COLUMNS * PANEL_WIDTH + 2 * MARGIN, top + 2 * MARGIN
    return "\n".join(
        [
            f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {width} {height}" role="img"'
            f' width="{width}" font-family="sans-serif" font-size="12" fill="#1f2328">',
            "<title>einkorn beside its peers</title>",
            f'<rect width="{width}" height="{height}" fill="#fff"/>',
            *shapes,
            f'<text x="{MARGIN}" y="{top + 12}" fill="#59636e">{LEGEND}</text>',
            "</svg>\n",
        ]
    )


def _panel(task: str, by_peer: Mapping[str, Sequence[float]]) -> Iterator[str]:
    workload = WORKLOADS[task]
    is_rate = workload.unit.endswith("/s")
    title, _, detail = workload.title.partition(": ")
    unit = f"{detail}, {workload.unit}" if detail else workload.unit
    yield f'<text y="14" font-size="13" font-weight="bold">{escape(title)}</text>'
    better = "more" if is_rate else "less"
    yield f'<text y="31" fill="#59636e">{escape(unit)}, {better} is better</text>'
    scale = LONGEST_BAR / max(map(max, by_peer.values()))
    ranked = sorted(by_peer, key=lambda peer: median(by_peer[peer]), reverse=is_rate)
    for place, peer in enumerate(ranked):
        values, y = by_peer[peer], HEADING + place * ROW
        low, high = (LABEL_WIDTH + scale * pick(values) for pick in (min, max))
        yield f'<text x="{LABEL_WIDTH - 6}" y="{y + 11}" text-anchor="end">{escape(peer)}</text>'
        yield (
            f'<rect x="{LABEL_WIDTH}" y="{y}" width="{max(scale * median(values), 1):.1f}"'
            f' height="14" fill="{COLOURS.get(peer, PALE)}"/>'
        )
        yield f'<path d="M{low:.1f} {y + 7}H{high:.1f}" stroke="#1f2328"/>'
        yield f'<text x="{high + 6:.1f}" y="{y + 11}">{number(median(values))}</text>'
