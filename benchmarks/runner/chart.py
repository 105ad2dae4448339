"""Tutela's lead over the best peer of each case, as bars on a logarithmic scale. No I/O."""

from __future__ import annotations

import math
from html import escape

from benchmarks.case import Case
from benchmarks.runner.results import Result, lead_over_best_peer, rounded

WIDTH, ROW, TOP = 920, 24, 58
BARS_LEFT, BARS_RIGHT = 370, 740
AHEAD, BEHIND, INK, GRID = "#2b7a78", "#c8553d", "#24292f", "#d0d7de"


def draw(results: list[tuple[Case, Result]]) -> str:
    bars = [
        (case.title, *best) for case, result in results if (best := lead_over_best_peer(case, result, result.headline))
    ]
    powers = [math.log10(lead) for *_, lead in bars]
    low, high = math.floor(min([0, *powers])), math.ceil(max([1, *powers]))
    bottom = TOP + ROW * len(bars)

    def x_of(power: float) -> float:
        return round(BARS_LEFT + (power - low) / (high - low) * (BARS_RIGHT - BARS_LEFT), 1)

    heading = "How many times better Tutela is than the best peer in each case"
    shapes = [f"<title>{heading}</title>", '<rect width="100%" height="100%" fill="white"/>']
    shapes.append(_text(WIDTH / 2, 24, heading, "middle"))
    for tick in range(low, high + 1):
        shapes.append(f'<path d="M{x_of(tick)} {TOP - 4}V{bottom}" stroke="{GRID if tick else INK}"/>')
        shapes.append(_text(x_of(tick), TOP - 10, f"{rounded(10**tick)}x", "middle"))
    for row, ((title, peer, lead), power) in enumerate(zip(bars, powers, strict=True)):
        y, (left, right) = TOP + ROW * row, sorted((x_of(0), x_of(power)))
        colour = BEHIND if lead < 1 else AHEAD
        shapes += [
            _text(BARS_LEFT - 12, y + 16, title.replace("`", ""), "end"),
            f'<rect x="{left}" y="{y + 4}" width="{right - left:.1f}" height="16" fill="{colour}"/>',
            _text(right + 6, y + 16, f"{rounded(lead)}x {peer}", "start"),
        ]
    size = f'viewBox="0 0 {WIDTH} {bottom + 12}" font-family="sans-serif" font-size="13" fill="{INK}"'
    return "\n".join([f'<svg xmlns="http://www.w3.org/2000/svg" role="img" {size}>', *shapes, "</svg>\n"])


def _text(x: float, y: float, text: str, anchor: str) -> str:
    return f'<text x="{x:g}" y="{y:g}" text-anchor="{anchor}">{escape(text)}</text>'
