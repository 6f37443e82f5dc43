"""The paper's figures, redrawn on one page that needs no network."""

from collections.abc import Mapping
from html import escape

import plotly.graph_objects as go
from plotly.offline import get_plotlyjs
from plotly.subplots import make_subplots

from enaam.lab.studies.paper.bench import Saving
from enaam.lab.studies.paper.compare import COLUMNS, Line, comparison, notes
from enaam.lab.studies.paper.day import SLOTS, Profiles
from enaam.lab.studies.paper.experiments import (
    MIDDLE_SIZE,
    VARIANTS,
    VM_MAX_MB,
    Experiment,
    Study,
    Variant,
)

Curves = Mapping[tuple[Variant, float], Mapping[float, Saving]]

_PANELS = ("Saving against peak power", "Saving against always-on", "Edge work served")
_COLOURS = ("#0072b2", "#e69f00", "#009e73")  # From Okabe and Ito, for colour-blind readers.
_SWEEPS: dict[Experiment, tuple[str, str]] = {
    "profile": ("One site on each load profile, eta 0", "Load profile"),
    "eta": ("One site against eta, profile 1", "eta"),
    "size": ("Clusters by size, eta 0", "Sites in a cluster"),
    "cluster-eta": (f"Clusters of {MIDDLE_SIZE} against eta", "eta"),
}
_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #222; max-width: 72rem; margin: 2rem auto;
  padding: 0 1rem }
h2 { font-size: 1.15rem; margin: 2rem 0 .5rem }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { padding: .15rem .7rem; text-align: right; border-bottom: 1px solid #ddd }
th { padding-top: 1rem; border-color: #222 }
th:first-child, td:first-child { text-align: left; padding-left: 0 }
"""


def page(study: Study) -> str:
    """The HTML of `paper.html`: the notes, the table and every figure."""
    traffic = ", on generated traffic" * study.load.generated
    figures = {
        "Generated load profiles" if study.load.generated else "Load profiles": _day(study.load),
        "Solar profiles": _day(study.solar),
        f"One site by the hour, profile 1, eta 0 (simulated{traffic})": _hourly(study),
    }
    for experiment, (title, axis) in _SWEEPS.items():
        figures[f"{title} (simulated{traffic})"] = _sweep(study, experiment, axis)
    config = {"displaylogo": False, "responsive": True, "showSendToCloud": False}
    drawn = (
        f"<h2>{title}</h2>"
        + figure.to_html(config, full_html=False, include_plotlyjs=False, div_id=f"figure-{number}")
        for number, (title, figure) in enumerate(figures.items(), 1)
    )
    return "\n".join(
        [
            '<!doctype html><html lang="en"><head><meta charset="utf-8">',
            '<meta name="viewport" content="width=device-width, initial-scale=1">',
            f"<title>The ENAAM paper, rerun</title><style>{_STYLE}</style>",
            f"<script>{get_plotlyjs()}</script></head><body><h1>The ENAAM paper, rerun</h1>",
            "<p>The experiments of Dlamini, Gambin, Munaretto and Rossi (2019), "
            "arXiv 1902.05358.</p>",
            f"<ul>{''.join(f'<li>{escape(note)}</li>' for note in notes(study))}</ul>",
            _table(comparison(study)),
            *drawn,
            "</body></html>\n",
        ]
    )


def _table(sections: dict[str, list[Line]]) -> str:
    def row(tag: str, cells: tuple[str, ...]) -> str:
        return f"<tr>{''.join(f'<{tag}>{escape(cell)}</{tag}>' for cell in cells)}</tr>"

    rows = []
    for title, lines in sections.items():
        columns = COLUMNS if any(line.served for line in lines) else (*COLUMNS[:2], "", "")
        rows += [row("th", (title, *columns)), *(row("td", line) for line in lines)]
    return f'<div style="overflow-x: auto"><table>{"".join(rows)}</table></div>'


def _day(profiles: Profiles) -> go.Figure:
    hours = [(slot + 0.5) * 24 / SLOTS for slot in range(SLOTS)]
    figure = go.Figure()
    for number, values in enumerate(profiles.day.T.round(4).tolist(), 1):
        figure.add_scatter(x=hours, y=values, name=f"Profile {number}", mode="lines")
    figure.update_xaxes(title="Hour", dtick=3)
    return _styled(figure).update_layout(height=300, showlegend=True)


def _hourly(study: Study) -> go.Figure:
    curves: Curves = {
        (variant, mb): dict(enumerate(study.curve("profile", variant, mb)[1].hours))
        for variant in VARIANTS
        for mb in VM_MAX_MB
    }
    return _savings(curves, "Hour").update_xaxes(dtick=6)


def _sweep(study: Study, experiment: Experiment, axis: str) -> go.Figure:
    curves = {
        (variant, mb): {x: found.day for x, found in study.curve(experiment, variant, mb).items()}
        for variant in VARIANTS
        for mb in VM_MAX_MB
    }
    return _savings(curves, axis).update_xaxes(dtick=0.2 if axis == "eta" else 1)


def _savings(curves: Curves, axis: str) -> go.Figure:
    """A figure of three panels: the saving against each baseline, and the share served."""
    figure = make_subplots(cols=len(_PANELS), subplot_titles=_PANELS)
    for (variant, mb), curve in curves.items():
        name, first = f"{variant.name}, {mb:g} MB", mb == VM_MAX_MB[0]
        for panel, values in enumerate(zip(*curve.values(), strict=True), 1):
            figure.add_scatter(
                x=list(curve),
                y=[round(value, 4) for value in values],
                name=name,
                legendgroup=name,
                showlegend=panel == 1,
                mode="markers" if axis == "Load profile" else "lines+markers",
                line={"color": _COLOURS[VARIANTS.index(variant)], "dash": None if first else "dot"},
                marker={"symbol": "circle" if first else "diamond-open", "size": 6},
                row=1,
                col=panel,
            )
    least = min(min(saving) for curve in curves.values() for saving in curve.values())
    figure.update_xaxes(title=axis).update_annotations(font_size=14)
    return _styled(figure).update_yaxes(range=[min(least, 0) - 0.02, 1.03])


def _styled(figure: go.Figure) -> go.Figure:
    figure.update_layout(template="plotly_white", height=340, hovermode="x unified")
    figure.update_layout(margin={"l": 50, "r": 10, "t": 30, "b": 50})
    return figure.update_yaxes(tickformat=".0%", hoverformat=".1%", range=[0, 1.03])
