"""The N-1 table beside its judges.

python -m tests.support.n_minus_1 grid2op FOLDER... | rts FIRST_HOUR COUNT | case FILE
"""

import csv
import json
import sys
from collections import Counter
from pathlib import Path

from launcher.grid.load import load_grid
from launcher.lookahead.forecaster import Forecaster
from launcher.lookahead.line_ends import LineEnd
from tests.support.estimation import survey_of
from tests.support.shared import shared

NEAR = 0.03


def against_grid2op(forecaster, ends, worst_by_outage):
    """An outage counts as found if the table has a row for it, or one that is so already."""
    outlook = forecaster.estimated(ends)
    told = forecaster.table(outlook)
    flagged = {each["outage"] for each in told["violations"]} | set(told["unsolved"])
    score = Counter(refused=not outlook.study)
    for outage, loading in worst_by_outage.items():
        if loading > 1.05:
            score.update(over=1, found=bool({outage, None} & flagged))
        elif loading < 0.95:
            score.update(under=1, flagged=outage in flagged)
    return score


def on_points(folder, signals):
    forecaster = Forecaster(load_grid(str(folder / "grid.json"), lines=folder / "lines.csv"))
    points = json.loads((folder / "points.json").read_text())
    scores = (against_grid2op(forecaster, survey_of(x, signals), x["after"]) for x in points)
    return sum(scores, Counter())


def against_powsybl(outlook):
    """Overloads that the other has under its limit, or the other way round, by over 3 points."""
    from launcher.bench.powsybl import SecurityAnalysis

    study, lines = outlook.study, len(outlook.situation.flows)
    theirs = SecurityAnalysis(study.bases[0])
    theirs.run()
    ours = {x[:2]: x.value for x in study.table.overloads if (x.outage or 0) < lines}
    unsolved = {x for x in study.table.unsolved if x < lines}
    # What is overloaded already is listed again only if it gets notably worse.
    known = {line: value for (outage, line), value in theirs.loadings.items() if outage is None}
    over = {
        (outage, line)
        for (outage, line), value in theirs.loadings.items()
        if value > 1 + NEAR and (outage is None or value > known.get(line, 0) + 2 * NEAR)
    }
    both_solve = [x for x in {*over, *ours} if x[0] not in unsolved | theirs.unsolved]
    missed = [x for x in both_solve if x in over and x not in ours]
    extra = [x for x in both_solve if x in ours and theirs.loadings.get(x, 0) < 1 - NEAR]
    return Counter(
        theirs=len(over),
        ours=len(ours),
        missed=len(missed),
        extra=len(extra),
        unsolved_by_both=len(unsolved & theirs.unsolved),
        unsolved_by_us=len(unsolved - theirs.unsolved),
        unsolved_by_them=len(theirs.unsolved - unsolved),
    )


def rts_forecaster(lines=None):
    folder = shared("operated/rts")
    return Forecaster(load_grid(str(folder / "RTS_GMLC.m"), lines=lines or folder / "branch.csv"))


def rts_ends(hour, areas="123"):
    folder = shared("operated/rts")
    flows = list(csv.DictReader((folder / "flow_allTX.csv").read_text().splitlines()))[hour]
    return [
        LineEnd(f"bus{row[end]}", row["UID"], sign * float(flows[row["UID"]]), None)
        for row in csv.DictReader((folder / "branch.csv").read_text().splitlines())
        for end, sign in (("From Bus", 1), ("To Bus", -1))
        if row[end][0] in areas
    ]


if __name__ == "__main__":
    kind, *given = sys.argv[1:]
    if kind == "grid2op":
        for each in given:
            for signals in (True, False):
                print(each, "signals" if signals else "inferred", on_points(Path(each), signals))
    elif kind == "rts":
        first, count, forecaster = *map(int, given), rts_forecaster()
        outlooks = (forecaster.estimated(rts_ends(hour)) for hour in range(first, first + count))
        print(sum(map(against_powsybl, outlooks), Counter()))
    else:
        print(against_powsybl(Forecaster(load_grid(given[0])).of_case()))
