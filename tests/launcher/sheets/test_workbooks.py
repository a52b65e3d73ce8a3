"""A workbook is read as its spreadsheet shows it, or refused. openpyxl writes these."""

import shutil

import openpyxl
import pytest

from launcher.sheets import sheet
from node.errors import UserError
from tests.support.shared import shared
from tests.support.sites import Site, call


class Points:
    """The sheet of points as a workbook, with a scale of 1 for every row."""

    def __init__(self, folder):
        self.site, self.book = Site(folder).commission(), openpyxl.Workbook()
        self.site.set("*", "*", scale="1")
        rows = self.site.rows("points")
        self.tab, self._columns = self.book.active, list(rows[0])
        for cells in (self._columns, *(row.values() for row in rows)):
            self.tab.append([each.lstrip("'") or None for each in cells])
        self.site.file("points").unlink()

    def cell(self, row, column):
        return self.tab.cell(row, self._columns.index(column) + 1)

    def of_bus1(self):
        """Rows 3 and 4."""
        self.book.save(self.site.folder / "site-points.xlsx")
        return self.site.deploy()["bus1"].source.points


@pytest.fixture
def points(tmp_path):
    return Points(tmp_path)


@pytest.mark.parametrize(
    "value, words",
    [
        ("#N/A", "row 3: scale: '#N/A' is not a number"),
        ("#DIV/0!", "row 3: scale: '#DIV/0!' is not a number"),
        ("=1/10", "row 3: scale: its formula has no value yet; open the workbook, and save it"),
    ],
)
def test_a_cell_that_shows_no_number_does_not_pass_for_an_empty_one(points, value, words):
    points.cell(3, "scale").value = value
    with pytest.raises(UserError, match=words):
        points.of_bus1()


def test_a_merged_cell_speaks_for_each_row_that_it_covers(points):
    first, second = (points.cell(row, "scale") for row in (3, 4))
    first.value = 0.1
    points.tab.merge_cells(f"{first.coordinate}:{second.coordinate}")
    assert [each.scale for each in points.of_bus1()] == [0.1, 0.1]


@pytest.mark.parametrize("state", ["hidden", "veryHidden", "visible"])
def test_the_first_visible_tab_is_read_and_named_if_there_are_more(points, state):
    old, current = points.tab, points.book.copy_worksheet(points.tab)
    points.cell(3, "address").value = 901
    old.title, old.sheet_state, points.book.active = "old", state, current
    assert points.of_bus1()[0].ioa == (901 if state == "visible" else 1003)
    assert ("the tab 'old' was read" in points.site.said) == (state == "visible")


def test_a_stray_cell_is_named_before_room_is_made_for_it(points, monkeypatch):
    points.tab["Z1048576"] = "x"
    monkeypatch.setattr("python_calamine.CalamineWorkbook", None)
    with pytest.raises(UserError, match="reaches Z1048576"):
        points.of_bus1()


def test_only_the_first_misnamed_stations_cost_a_search_for_the_nearest(tmp_path, monkeypatch):
    site, searches = Site(tmp_path).commission(), []
    misnamed = [{"station": f"Station {number}"} for number in range(300)]
    site.save("stations", [*site.rows("stations"), *misnamed])
    monkeypatch.setattr(sheet, "unknown_name", lambda _, x, known: searches.append(known) or x)
    with pytest.raises(UserError, match="Station 0"):
        site.deploy()
    assert len(searches) == 300 and sum(map(bool, searches)) == 20


@pytest.mark.parametrize(
    "name, words",
    [
        ("error_cell", "#N/A"),
        ("formula", "open the workbook, and save it"),
        ("merged", "scale = 0.1"),
        ("hidden_tab", "ioa = 1001"),
    ],
)
def test_workbooks_from_the_field(tmp_path, name, words):
    shutil.copytree(shared(f"field/sheets/{name}"), folder := tmp_path / name)
    try:
        call("deploy", folder / "site.toml", "-o", folder / "out")
        outcome = "".join(each.read_text() for each in folder.glob("out/*.toml"))
    except UserError as error:
        outcome = str(error)
    assert outcome.count(words) >= 1 + (name == "merged")
