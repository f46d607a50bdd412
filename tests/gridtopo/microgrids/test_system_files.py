import csv
import shutil
from pathlib import Path

import openpyxl
import pytest

from gridtopo.errors import InputError
from gridtopo.microgrids import Plant, read_system
from tests.droop_reference import THREE


@pytest.fixture
def folder(tmp_path):
    return Path(shutil.copytree(THREE, tmp_path / "my system"))


def edit(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new))


def test_the_example_reads_as_written():
    system = read_system(THREE)
    assert system.microgrids.ids == ("Campus", "Harbour", "Village")
    assert system.microgrids.k_p.tolist() == [0.010, 0.015, 0.012]
    assert (system.lines.start[2], system.lines.end[2], system.lines.x_pu[2]) == (1, 2, 0.5)


def test_a_european_export_and_a_workbook_give_the_same_system(folder):
    book = openpyxl.Workbook()
    for name in ("microgrids", "lines"):
        path, sheet = folder / f"{name}.csv", book.create_sheet(name.title())
        for row in csv.reader(path.read_text().splitlines()):
            sheet.append([float(cell) if cell[-1].isdigit() else cell for cell in row])
        path.write_text(path.read_text().replace(",", ";").replace(".", ","), encoding="utf-16")
    book.save(folder / "system.xlsx")
    for source in (folder, folder / "lines.csv", folder / "system.xlsx"):
        assert read_system(source).fingerprint == read_system(THREE).fingerprint


def test_lines_are_named_by_their_ends_and_the_operated_topology_comes_first(folder):
    edit(folder / "lines.csv", "line,", "remark,")
    edit(folder / "lines.csv", "0.50,1", "0.50,0")
    system = read_system(folder)
    assert Plant(system).labels == ["Harbour-Village open", "all closed"]
    assert "column remark is not used" in system.notes[0]


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("lines", "0.15,0.50", "0,0", "line Coast has zero impedance"),
        ("lines", "0.15,0.50", "-0.15,0.50", "line Coast has a negative resistance"),
        ("lines", "Harbour,Village", "Harbour,Town", "row 4, .*'Town' is an unknown microgrid"),
        ("lines", "Harbour,Village", "Harbour,Harbour", "line Coast starts and ends"),
        ("lines", "5,1,1\nCoast,Harbour,Village", "5,0,1\nCoast,Harbour,Campus", "Village is disc"),
        ("lines", "0.50,1", "0.50,", "row 4, column closed"),
        ("lines", "x_pu", "x_ohm", "no column x_pu"),
        ("microgrids", "Village,0.06", "Village,0", "microgrid Village needs a tau_p_s above"),
        ("microgrids", "-0.4", "nan", "row 3, column p_set_pu"),
        ("microgrids", "Village", "Campus", "is used twice"),
    ],
)
def test_a_fault_in_the_tables_is_named(folder, name, old, new, message):
    edit(folder / f"{name}.csv", old, new)
    with pytest.raises(InputError, match=message):
        read_system(folder)


def test_a_missing_table_or_path_is_named(folder):
    (folder / "lines.csv").unlink()
    with pytest.raises(InputError, match=r"there is no lines\.csv"):
        read_system(folder)
    with pytest.raises(InputError, match="mmg4 or mmg10"):
        read_system("mmg11")
