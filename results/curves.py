"""The manual's plots. Each is first a list of numbers, so that it can be checked without drawing it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from layouts import LEAST_TIME
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import LogLocator, NullFormatter
from records import COUNTS, is_oracle, is_ours, record, table

from corf_fast.scoring.comparison import YARDSTICKS
from corf_fast.training.baselines import TITLES
from corf_fast.training.evaluation.figures import ANSWER, FIT, NMSE, PSNR, SSIM

_MARKERS = "osD^vP*Xph<>"
_SPLITS = {"real": "Real, released split", "stretches": "Real, stretches held out"}


@dataclass(frozen=True)
class Panel:
    """`series` has each system's points (x, y). A logarithmic x axis is the default."""

    title: str
    x_label: str
    y_label: str
    series: dict[str, list[tuple[float, float]]]
    logarithmic: bool = True


def _against_references() -> list[Panel]:
    panels = []
    for split, title in _SPLITS.items():
        names, series = [f"{split}-{count}" for count in COUNTS], {}
        for system in table(names[0]):
            present = [name for name in names if system in table(name)]
            series[system] = [(record(name)["references"], table(name)[system][PSNR]) for name in present]
        panels.append(Panel(title, "References", PSNR, series))
    return panels


def _against_time() -> list[Panel]:
    studies = {"variants-7": "Unseen variants, 32 references", "real-96": "Real, 96 references"}
    return [
        Panel(
            title,
            time,
            PSNR,
            {
                system: [(max(row[time], LEAST_TIME), row[PSNR])]
                for system, row in table(name).items()
                if time in row
            },
        )
        for name, title in studies.items()
        for time in (FIT, ANSWER)
    ]


def _by_uncertainty() -> list[Panel]:
    panels = []
    for score in (NMSE, SSIM):
        rows = {system: row for system, row in table("reliability", score).items() if not is_oracle(system)}
        series = {system: [(float(x), y) for x, y in row.items()] for system, row in rows.items()}
        panels.append(Panel("", "Fifth of the queries, most certain first", score, series, logarithmic=False))
    return panels


def draw(panels: Sequence[Panel]) -> Figure:
    """Two panels to a row. A system has one colour, and its variants differ by their markers."""
    systems = list(dict.fromkeys(system for panel in panels for system in panel.series))
    families: dict[str, list[str]] = {}
    # The four baselines come first, so that each has the same colour in every plot.
    systems.sort(
        key=lambda name: (name not in YARDSTICKS, not name.startswith((*TITLES.values(),)), is_ours(name))
    )
    for system in systems:
        families.setdefault("" if system in YARDSTICKS else system.partition(",")[0], []).append(system)
    styles: dict[str, dict] = {
        system: {
            "color": "black" if is_ours(family) else f"C{number - 1}" if family else "0.6",
            "linestyle": "-" if family else ":",
            "marker": marker,
        }
        for number, (family, members) in enumerate(families.items())
        for system, marker in zip(members, _MARKERS, strict=False)
    }
    figure = Figure((11, 3.8 * len(panels) / 2), layout="constrained")
    for axes, panel in zip(figure.subplots(len(panels) // 2, 2).flat, panels, strict=True):
        for system, points in panel.series.items():
            axes.plot(*zip(*points, strict=True), **styles[system], markersize=6, linewidth=1.2, alpha=0.85)
        axes.set(title=panel.title, xlabel=panel.x_label, ylabel=panel.y_label)
        if panel.logarithmic:
            axes.set_xscale("log")
            axes.xaxis.set(major_locator=LogLocator(), minor_formatter=NullFormatter())
            axes.xaxis.set_major_formatter("{x:g}")
        else:
            axes.xaxis.get_major_locator().set_params(integer=True)
        axes.grid(alpha=0.3)
    keys = [Line2D([], [], label=system, **style) for system, style in styles.items()]
    figure.legend(handles=keys, loc="outside right center", frameon=False, fontsize=9)
    return figure


PLOTS: dict[str, Callable[[], list[Panel]]] = {
    "references": _against_references,
    "time": _against_time,
    "reliability": _by_uncertainty,
}
