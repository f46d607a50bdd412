import openpyxl
import pytest

from gridtopo.dnr.scenario_table import read_scenarios
from gridtopo.errors import InputError
from gridtopo.grids import read_feeder


def scenarios_of(folder, text):
    (folder / "day.csv").write_text(text)
    return read_scenarios(folder / "day.csv", read_feeder("dnr33"))


@pytest.mark.parametrize(
    "text",
    [
        "scenario,v_sub,p_kw:2,pv_kw:3\nnoon,1.025,50.5,10\npeak,1,300,0\n",
        "Forecast\n\nScenario;V Sub;P kW: 2;PV_KW:3\nnoon;1,025;50,5;10\n;;;\npeak;1;300;0\n",
    ],
)
def test_absent_columns_keep_the_feeders_own_values(tmp_path, text):
    scenarios = scenarios_of(tmp_path, text)
    assert scenarios.ids == ("noon", "peak")
    assert scenarios.v_sub.tolist() == [[1.025], [1]]
    assert scenarios.p_kw[:, 1:3].tolist() == [[50.5, 90], [300, 90]]
    assert scenarios.pv_kw[:, [2, 13]].tolist() == [[10, 500], [0, 500]]
    assert (scenarios.q_kvar == read_feeder("dnr33").buses.q_kvar).all()


def test_a_workbook_is_read_and_unnamed_rows_are_numbered(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Notes"])
    sheet = book.create_sheet()
    for row in (["q_kvar:33"], [1.125], [-2]):
        sheet.append(row)
    book.save(tmp_path / "day.xlsx")
    scenarios = read_scenarios(tmp_path / "day.xlsx", read_feeder("dnr33"))
    assert (scenarios.ids, scenarios.q_kvar[:, 32].tolist()) == (("1", "2"), [1.125, -2])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("scenario,p_mw:2\na,1", "unknown column p_mw:2"),
        ("scenario,p_kw:99\na,1", "'99' is an unknown bus"),
        ("scenario,p_kw:2,p_kw:2.0\na,1,1", "are the same"),
        ("scenario,p_kw:2\na,inf", "row 2, column p_kw:2: 'inf' is not finite"),
        ("scenario,pv_kw:14\na,-1", "is negative"),
        ("scenario,v_sub\na,12.66", "per unit"),
        ("scenario;p_kw:2\na;1.200", "ambiguous"),
        ("scenario\na\na", "row 3, column scenario: 'a' is used twice"),
        ("scenario,v_sub\n", "no rows"),
    ],
)
def test_bad_tables_are_refused_with_the_place(tmp_path, text, message):
    with pytest.raises(InputError, match=rf"day\.csv.*{message}"):
        scenarios_of(tmp_path, text)
