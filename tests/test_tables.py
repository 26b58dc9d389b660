"""Data files as people save them. A series shows what the reader made of one."""

import datetime

import openpyxl
import pytest
from helpers import between
from hypothesis import given
from hypothesis import strategies as st

import epicontrol as ec

CLEAN = {"times": (0, 1, 13), "values": (0.5, 1234.5, -2), "interpolation": "linear"}


def series(path, **options):
    entry = {"file": path, "column": "rain mm"} | options
    return dict(ec.Problem(horizon=1, states={"x": 0}, derivatives={"x": "s"}, series={"s": entry}).series["s"])


def written(folder, text, encoding="utf-8"):
    (folder / "data.csv").write_bytes(text.encode(encoding))
    return folder / "data.csv"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
@pytest.mark.parametrize(
    "text",
    [
        "day,rain mm\n0,0.5\n1,1234.5\n13,-2\n",
        "Relevé de pluie\r\n\r\n Day ; RAIN_MM \r\n0;0,5\r\n\r\n1;1.234,5\r\n5;NA\r\n13;-2\r\n;\r\nSource: météo\r\n",
        'sep=,\n"","rain mm","date"\n"1",.5,2020-04-01\n"2","1,234.5",2020-04-02\n"3",-2,2020-04-14',
        "date\train mm\t\r14/04/2020\t-2\t\r02/04/2020\t1 234.5\t\r01/04/2020\t5e-1\t\r",
        'date,rain mm\n"April 1, 2020",0.5\n2 Apr 2020,1234.5\n14-Apr-20,-2\n',
        "date,rain mm\n43922,0.5\n43923,1234.5\n43935,-2\nTotal,1233\n",
        "date,rain mm\n20200401,0.5\n20200402,1234.5\n20200414,-2\n",
        "t   rain_mm\n0   0.5\n1   1234.5\n13  -2\n",
    ],
)
def test_dialects_equal_the_clean_file(tmp_path, text, encoding):
    assert series(written(tmp_path, text, encoding)) == CLEAN


def test_workbooks(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Read me first"])
    sheet = book.create_sheet("data")
    for row in (
        ["Rainfall"],
        [],
        ["date", "rain mm"],
        *([datetime.date(2020, 4, 1 + t), v] for t, v in zip(CLEAN["times"], CLEAN["values"])),
    ):
        sheet.append(row)
    book.save(tmp_path / "data.xlsx")
    assert series(tmp_path / "data.xlsx") == CLEAN
    book.active.append([1, 2])
    book.save(tmp_path / "data.xlsx")
    with pytest.raises(ec.ProblemError, match="option `sheet`"):
        series(tmp_path / "data.xlsx")
    assert series(tmp_path / "data.xlsx", sheet="data") == CLEAN


@pytest.mark.parametrize(
    ("text", "message", "option", "key", "settled"),
    [
        (
            "date,rain mm\n03/04/2020,1\n03/05/2020,2\n",
            "line 2, column 'date': '03/04/2020' .* option `dates`",
            {"dates": "dmy"},
            "times",
            (0, 30),
        ),
        (
            "day;rain mm\n0;1.234\n1;2\n",
            "line 2, column 'rain mm': '1.234' could be 1.234 or 1234; .* `decimal`",
            {"decimal": ","},
            "values",
            (1234, 2),
        ),
    ],
)
def test_ambiguity_is_an_error_that_names_the_option(tmp_path, text, message, option, key, settled):
    with pytest.raises(ec.ProblemError, match=f"series.s: .*data.csv: {message}"):
        series(written(tmp_path, text))
    assert series(written(tmp_path, text), **option)[key] == settled


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no rows"),
        ("day,rain mm\n0,1\n1,lots\n", "line 3, column 'rain mm': 'lots' is not a number"),
        ("day,rain mm\n0,1\n1,2,5\n2,1\n", "line 3 has 3 cells"),
        ("day,rain\n0,1\n1,2\n", "did you mean 'rain'"),
        ("day,rain mm\n0,1\n1,2\n1,3\n", "times must increase"),
    ],
)
def test_broken_files(tmp_path, text, message):
    with pytest.raises(ec.ProblemError, match=message):
        series(written(tmp_path, text))


@given(values=st.lists(between(-1e7, 1e7), min_size=2, max_size=6), dialect=st.sampled_from([",.", ";,", "\t.", "\t,"]))
def test_numbers_round_trip(tmp_path_factory, values, dialect):
    rows = [f"{day}{dialect[0]}{f'{value:.17e}'.replace('.', dialect[1])}" for day, value in enumerate(values)]
    path = written(tmp_path_factory.mktemp("table"), "\n".join([f"day{dialect[0]}rain mm", *rows]))
    assert series(path)["values"] == tuple(values)
