"""Tables whose rows do not say plainly what they cover: gaps, subtotals, and dates that begin a period."""

import pytest
from test_surveillance_files import SIR, read

import epicontrol as ec


@pytest.fixture
def table(tmp_path):
    def write(header, rows):
        (tmp_path / "data.csv").write_text("\n".join([header, *rows, ""]), "utf-8")
        return tmp_path / "data.csv"

    return write


def by_age(days, ages=(("young", 3), ("old", 1))):
    return [f"2020-03-{day:02},{age},{share * (day % 5 + 1)}" for day in days for age, share in ages]


def test_a_row_of_totals_is_not_added_in_silence(table):
    rows = by_age(range(1, 9), (("young", 3), ("old", 1), ("all", 4)))
    assert "sum of the others" in read(table("date,age,cases", rows), "cases", per="day")[2]
    rows = by_age(range(1, 9), (("young", 3), ("old", 1), ("adult", 5)))
    assert not read(table("date,age,cases", rows), "cases", per="day")[2]


def test_a_weekly_table_gets_no_zeros_for_the_days_between(table):
    rows = read(table("date,age,cases", by_age([8, 15, 22, 29])), "cases", per="day", start="2020-03-01")[0]
    assert rows == [(0, 7, 16), (7, 14, 4), (14, 21, 12), (21, 28, 20)]


def test_a_sum_that_lacks_a_row_is_missing(table):
    rows = by_age(range(2, 10))
    del rows[4]
    found = read(table("date,age,cases", rows), "cases", per="day", start="2020-03-01")[0]
    assert [end for _, end, _ in found] == [1, 2, 4, 5, 6, 7, 8]


@pytest.mark.parametrize(
    ("header", "dates", "start", "ends"),
    [
        ("month", ["2020-03-01", "2020-04-01", "2020-05-01"], "2020-03-01", [31, 61, 92]),
        ("week_start", ["2020-03-02", "2020-03-09", "2020-03-16"], "2020-03-02", [7, 14, 21]),
        ("Week commencing", ["2020-03-01", "2020-03-08", "2020-03-15"], "2020-03-01", [7, 14, 21]),
        ("week_ending", ["2020-03-08", "2020-03-15", "2020-03-22"], "2020-03-01", [7, 14, 21]),
    ],
)
def test_dates_that_begin_their_periods(table, header, dates, start, ends):
    rows, _, doubts = read(table(f"{header},cases", [f"{date},5" for date in dates]), "cases", start=start)
    assert (rows, doubts) == ([(*span, 5) for span in zip([0, *ends], ends)], "")


@pytest.mark.parametrize(
    ("header", "rows", "warning"),
    [
        ("day,cases", [f"{day},{day % 3}" for day in range(1, 14) if day != 6], "line 7 follows a gap"),
        ("day,cases", [f"{day},{'' if day % 7 else day % 3}" for day in range(1, 43)], "only every 7 rows"),
        ("date,cases", [f"2020-{month:02}-01,{month % 3}" for month in range(1, 7)], "beginnings of periods"),
    ],
)
def test_a_doubtful_interval_is_warned_of(table, header, rows, warning):
    assert warning in read(table(header, rows), "cases")[2]


def test_weeks_in_a_problem_without_a_unit(table):
    path = table("week,cases", ["1,3", "2,5", "3,4"])
    assert "taken to be per week" in read(path, "cases", problem=SIR.replace(time_unit=""))[2]


@pytest.mark.parametrize(
    ("header", "rows", "message"),
    [
        ("date\tcases", ["13.03.2020\t987", "14.03.2020\t1.234"], "could be 1.234 or 1234"),
        ("day,cases", ["1,<5", "2,7", "3,9"], "'<5' is a limit"),
    ],
)
def test_cells_that_are_no_plain_numbers(table, header, rows, message):
    with pytest.raises(ec.ProblemError, match=message):
        read(table(header, rows), "cases")
