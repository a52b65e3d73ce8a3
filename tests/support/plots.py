"""What a command plots. Run as a module, this is gridfly, which notes that beside each picture."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from matplotlib.image import imread

from tests.support.shared import ROOT


def run_plotting(*arguments, exit_code=0):
    command = [sys.executable, "-m", __name__, *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, timeout=600, cwd=ROOT)
    assert done.returncode == exit_code, done.stderr
    return done


class Panel:
    def __init__(self, noted):
        self.legend, self.texts = noted["legend"], noted["texts"]
        self.curves = [np.array(line["points"], float).reshape(-1, 2) for line in noted["lines"]]
        self._labels = [line["label"] for line in noted["lines"]]

    def curve(self, label):
        """The x and the y of the one line whose label starts so."""
        (index,) = (i for i, each in enumerate(self._labels) if each.startswith(label))
        assert self._labels[index] in self.legend
        return self.curves[index].T


def plotted(path):
    """The panels of a PNG, which must show the colour of each of their lines."""
    noted = json.loads(Path(f"{path}.json").read_text())
    pixels = imread(path, format="png")[..., :3].reshape(-1, 3)
    for colour in {tuple(x["colour"]) for each in noted for x in each["lines"] if x["colour"]}:
        assert (abs(pixels - colour).max(axis=1) < 0.15).any(), colour
    return list(map(Panel, noted))


def _note(axes):
    legend = axes.get_legend()
    return {
        "legend": [text.get_text() for text in legend.get_texts()] if legend else [],
        "texts": [text.get_text() for text in axes.texts],
        "lines": [
            {
                "label": line.get_label(),
                "points": line.get_xydata().tolist(),
                "colour": None if line.get_alpha() else to_rgb(line.get_color()),
            }
            for line in axes.lines
        ],
    }


def _save_and_note(figure, path, save=Figure.savefig, **options):
    save(figure, path, **options)
    Path(f"{path}.json").write_text(json.dumps(list(map(_note, figure.axes))))


if __name__ == "__main__":
    from launcher.cli import main

    Figure.savefig = _save_and_note
    main()
