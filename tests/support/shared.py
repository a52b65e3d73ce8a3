"""Test inputs that live beside the checkout, and our own small samples."""

from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
SHARED = ROOT.parent / "shared"

# P = 100 MW split evenly over two lines at half load: R_n = 2 log 2.
FEEDERS_CSV = "line,flow_mw,limit_mw\nQuay,50.0,100.0\nHill,50.0,100.0\nInfeed,-100.0,150.0\n"
FEEDERS_R_N = 0.602060


def shared(name):
    if not (SHARED / name).exists():
        pytest.skip(f"../shared/{name} is absent")
    return SHARED / name
