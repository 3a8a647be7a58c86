"""A bar chart of rates, as SVG."""

from collections.abc import Mapping
from html import escape
from pathlib import Path

_PATH = Path("bench-bulk.svg")
_LEFT, _BAR, _ROW = 220, 440, 26


def draw(title: str, rates: Mapping[str, float]) -> Path:
    height, most = 56 + _ROW * len(rates), max(rates.values())
    parts = [
        f'<svg xmlns="http://www.w3.org/2000/svg" width="740" height="{height}"'
        ' font-family="system-ui, sans-serif" font-size="13" fill="#1f2430">',
        '<rect width="100%" height="100%" fill="#fff"/>',
        f'<text x="16" y="26" font-size="15" font-weight="600">{escape(title)} (tasks/s)</text>',
    ]
    for row, (name, rate) in enumerate(sorted(rates.items(), key=lambda each: -each[1])):
        top, width = 44 + row * _ROW, _BAR * rate / most
        colour = "#3b5bdb" if "SynthOrg" in name else "#ced4da" if "no fsync" in name else "#868e96"
        parts += [
            f'<text x="{_LEFT - 10}" y="{top + 14}" text-anchor="end">{escape(name)}</text>',
            f'<rect x="{_LEFT}" y="{top}" width="{width:.0f}" height="19" fill="{colour}"/>',
            f'<text x="{_LEFT + width + 8:.0f}" y="{top + 14}">{rate:,.0f}</text>',
        ]
    _PATH.write_text("\n".join([*parts, "</svg>\n"]))
    return _PATH
