"""One look for every plot."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.rcsetup import cycler

from node.errors import UserError, printable

# Okabe and Ito's colours, which stay distinct with the common kinds of colour blindness.
BLUE, ORANGE, GREEN, RED, PINK = "#0072B2", "#E69F00", "#009E73", "#D55E00", "#CC79A7"
_FORMATS = (".png", ".svg", ".pdf")


def check_plot_path(path: Path) -> None:
    """Called before the work, so that none is lost to a typing error."""
    if path.suffix.lower() not in _FORMATS:
        raise UserError(f"{path}: a plot's name must end in {', '.join(_FORMATS)}")
    if not path.parent.is_dir():
        raise UserError(f"{path.parent}: no such folder")


@contextmanager
def plot(path: Path, title: str, rows: int = 1, columns: int = 1) -> Iterator[list[Axes]]:
    """Axes to draw on. They get a legend if they have labels, and are then saved."""
    with matplotlib.rc_context():
        matplotlib.rcParams["axes.prop_cycle"] = cycler(color=[BLUE, ORANGE, GREEN, RED, PINK])
        matplotlib.rcParams["text.parse_math"] = False  # users' names may hold a $
        figure = Figure(figsize=(9, 2.2 + 2.3 * rows), layout="constrained")
        axes = figure.subplots(rows, columns, sharex=True, sharey=columns > 1, squeeze=False)
        figure.suptitle(printable(title))
        yield list(axes.flat)
        for each in axes.flat:
            each.grid(alpha=0.25)
            each.spines[["top", "right"]].set_visible(False)
            for axis in (each.xaxis, each.yaxis):
                if axis.get_scale() == "log":
                    axis.set_major_formatter(lambda value, _: f"{value:,.10g}")
                    axis.set_minor_formatter("")
            if each.get_legend_handles_labels()[0]:
                each.legend(framealpha=0.9, edgecolor="none")
        figure.savefig(path, dpi=120)
