"""A report as one PNG, or as one HTML page that needs no other file."""

import base64
import io
import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from html import escape
from pathlib import Path
from typing import Any

from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from pfdeepo_ros import files
from pfdeepo_ros.core.trace import Trace
from pfdeepo_ros.report.axes import literal
from pfdeepo_ros.report.panels import Panel, mode_legend

_WIDTH, _ROW, _LINE = 13.0, 2.7, 0.17  # inches
_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #1c2430; background: #fff;
       max-width: 1200px; margin: 2em auto; padding: 0 1em }
img { width: 100% }
pre { background: #f3f5f8; padding: 1em; overflow-x: auto }
dl { columns: 22em }
dl div { display: flex; gap: 1em; break-inside: avoid; border-top: 1px solid #e3e7ed }
dt { flex: 0 0 11em; color: #566 } dd { margin: 0; font-family: monospace; overflow-wrap: anywhere }
"""


@dataclass
class Report:
    """A title, a summary in plain text, panels, and the settings behind them."""

    title: str
    summary: str
    panels: Sequence[Panel]
    shaded: Sequence[Trace] = ()
    """The runs whose modes the panels shade."""
    settings: Mapping[str, Any] = field(default_factory=dict)

    def save(self, path: Path) -> None:
        """Write a PNG if the name ends in .png, and a page otherwise."""
        png = path.suffix.lower() == ".png"
        files.write(path, self._picture(with_text=True) if png else self._page())

    def _page(self) -> str:
        picture = base64.b64encode(self._picture(with_text=False)).decode()
        rows = "".join(
            f"<div><dt>{escape(name)}</dt><dd>{escape(value)}</dd></div>"
            for name, value in self._settings()
        )
        return (
            '<!doctype html>\n<html lang="en"><meta charset="utf-8">\n'
            '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
            f"<title>{escape(self.title)}</title><style>{_STYLE}</style>\n"
            f"<h1>{escape(self.title)}</h1>\n<pre>{escape(self.summary)}</pre>\n"
            f'<img alt="Plots of the run over time" src="data:image/png;base64,{picture}">\n'
            + (f"<h2>Settings</h2>\n<dl>{rows}</dl>\n" if rows else "")
            + "</html>\n"
        )

    def _picture(self, with_text: bool) -> bytes:
        lines = self._footer() if with_text else []
        rows = -(-len(self.panels) // 2)
        top, bottom = 0.4 * with_text, 0.1 + _LINE * len(lines)
        legend = mode_legend(self.shaded)
        height = top + 0.35 * bool(legend) + _ROW * rows + bottom
        figure = Figure(figsize=(_WIDTH, height), dpi=110)
        canvas = FigureCanvasAgg(figure)
        for number, panel in enumerate(self.panels, 1):
            panel(figure.add_subplot(rows, 2, number))
        figure.tight_layout(rect=(0, bottom / height, 1, (bottom + _ROW * rows) / height))
        if legend:
            place: dict[str, Any] = {
                "loc": "upper center",
                "bbox_to_anchor": (0.5, 1 - top / height),
            }
            figure.legend(handles=legend, ncol=len(legend), frameon=False, **place)
        if with_text:
            figure.suptitle(literal(self.title), y=1 - 0.1 / height, fontsize=14, fontweight="bold")
            text = literal("\n".join(lines))
            figure.text(0.02, bottom / height, text, va="top", family="monospace", fontsize=9)
        picture = io.BytesIO()
        canvas.print_png(picture)  # type: ignore[no-untyped-call]  # savefig would draw it twice
        return picture.getvalue()

    def _footer(self) -> list[str]:
        short = (f"{name}={textwrap.shorten(value, 90)}" for name, value in self._settings())
        settings = textwrap.wrap("  ".join(item.replace(" ", "") for item in short), 160)
        summary = [
            part for line in self.summary.splitlines()[:40] for part in textwrap.wrap(line, 160)
        ]
        return [*summary, "", *settings]

    def _settings(self) -> list[tuple[str, str]]:
        return [(name, _show(v)) for name, v in self.settings.items() if v is not None and v != ""]


def _show(value: Any) -> str:
    if isinstance(value, list):
        return f"[{', '.join(map(_show, value))}]"
    if isinstance(value, bool):
        return str(value).lower()
    return f"{value:.6g}" if isinstance(value, float) else str(value)
