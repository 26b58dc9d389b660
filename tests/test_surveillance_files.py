"""Surveillance files as they are published: each is read rightly, or refused with its line and the option to set."""

import itertools
import json
import sys
import warnings
from datetime import date, timedelta
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import publishers
import pytest
from publishers import DATES, NEW, TOTALS, WEEKLY

import epicontrol as ec
from epicontrol import _limits as limits
from epicontrol._cli import main
from epicontrol._studies.fitting.observations import Counting, observations
from epicontrol._studies.fitting.running_totals import superseded
from epicontrol._tables import reader
from epicontrol._tables.timeline import Timing

FAULTS = Path(__file__).parent / "faults" / "data"
SIR, BY_WEEK = ec.load("sir"), ec.load(FAULTS / "weekly.toml")
NEW_CASES = "integral(infection)"
MATRIX = [[3.1, 1.2, 0.4], [0.9, 5.5, 0.7], [0.2, 0.8, 1.6]]


@pytest.fixture
def file(tmp_path):
    def write(text):
        (tmp_path / "data.csv").write_text(text, "utf-8")
        return tmp_path / "data.csv"

    return write


def read(path, column, expression=NEW_CASES, problem=SIR, where=None, dates=None, **options):
    """What a fit would be given: (from, to, value) for each value; the report; the warnings."""
    timing = Timing(**{name: options.pop(name) for name in Timing._fields if name in options})
    counting = Counting(options.pop("likelihood", "poisson"), **options)
    table = reader.read_table(path, where=where, dates=dates)
    observed, starts, reading, doubts = observations(problem, table, {column: expression}, timing, counting)
    rows = [row for row in zip(starts, observed.index, observed[column]) if not np.isnan(row[2])]
    return rows, reading, " ".join(doubts)


def consecutive(counts):
    return [(t, t + 1, count) for t, count in enumerate(counts)]


def series(path, time_unit="day", **options):
    keys = {"horizon": 1, "time_unit": time_unit, "states": {"x": 0}, "derivatives": {"x": "s"}}
    found = ec.Problem(series={"s": {"file": path} | options}, **keys).series["s"]
    return dict(zip(found["times"], found["values"]))


def array(path, key="C[age, age]", labels=("young", "adult", "old"), **options):
    keys = {"horizon": 1, "groups": {"age": labels}, "states": {"x": 0}, "derivatives": {"x": "1"}}
    values = ec.Problem(parameters={key: {"file": path} | options}, **keys).parameter_values.to_numpy()
    return values.reshape(len(labels), -1).squeeze().tolist()


def command(monkeypatch, capsys, *words):
    monkeypatch.setattr(sys, "argv", ["epicontrol", *map(str, words)])
    with pytest.raises(SystemExit) as end:
        main()
    return end.value.code or 0, *capsys.readouterr()


def test_regions_are_not_pooled():
    with pytest.raises(ec.ProblemError, match="line 2 and line 3 .* differ in 'region' .*`where`"):
        ec.fit(SIR, FAULTS / "regions.csv", {"ill": "I"}, ["beta", "gamma"])
    for region, beta in (("North", 0.5), ("south", 0.3)):
        fitted = ec.fit(SIR, FAULTS / "regions.csv", {"ill": "I"}, ["beta", "gamma"], where={"region": region})
        assert fitted.estimates.tolist() == pytest.approx([beta, 0.2], abs=0.01)


def test_weeks_across_the_new_year():
    fitted = ec.fit(BY_WEEK, FAULTS / "year_week.csv", {"cases": NEW_CASES}, ["beta", "I0"])
    assert fitted.estimates.tolist() == pytest.approx([1.703, 19.7], rel=3e-3)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("year_week", {"time": ["WEEK"]}),
        ("year_week", {"time": ["WEEK", "YEAR"]}),
        ("year_week", {"start": "2022-10-10"}),
        ("year_week", {"start": "2022-10-09", "weeks": "mmwr"}),
        ("epiweek", {}),
        ("epiweek", {"start": 202240}),
        ("iso_week", {}),
        ("iso_week", {"start": "2022-W41"}),
    ],
)
def test_weeks_equal_their_running_number(name, options):
    expected = read(FAULTS / "year_week.csv", "cases", problem=BY_WEEK, time=["n"])[0]
    rows, _, doubts = read(FAULTS / f"{name}.csv", "cases", problem=BY_WEEK, **options)
    assert (rows, doubts) == (expected, "")


@pytest.mark.parametrize(
    ("name", "options"),
    [("compact_dates", {"start": 20240315}), ("short_year_first", {"dates": "ymd"}), ("weeks_as_days", {})],
)
def test_clocks_that_were_misread(name, options):
    fitted = ec.fit(SIR, FAULTS / f"{name}.csv", {"ill": "I"}, ["beta", "gamma"], **options)
    assert fitted.estimates.tolist() == pytest.approx([0.5, 0.2], abs=0.005)


@pytest.mark.parametrize(("name", "cost"), [("no_header", 51.5), ("months", 31 * 25 + 29 * 65)])
def test_series_that_were_misread(name, cost):
    assert ec.simulate(ec.load(FAULTS / f"{name}.toml")).cost == pytest.approx(cost)


def test_centuries(file):
    assert ec.load(FAULTS / "century.toml").series["z"]["times"][2] == pytest.approx(100.41, abs=0.005)
    assert list(series(file("date,x\n12/31/68,1\n1/2/69,2\n"))) == [0, 2]
    assert list(series(file("date,x\n13/09/18,1\n15/09/18,2\n"), start="1918-09-14")) == [-1, 1]


@pytest.mark.parametrize("name", ["bare_matrix", "r_table"])
def test_matrices_that_were_refused(name):
    assert ec.load(FAULTS / f"{name}.toml").parameter_values.tolist() == np.ravel(MATRIX).tolist()


def test_layouts_that_were_refused():
    assert [row[1:] for row in read(FAULTS / "wide.csv", "North", "I", dates="mdy")[0]] == list(
        zip(range(0, 25, 5), [1, 4, 19, 75, 198])
    )
    assert [row[2] for row in read(FAULTS / "wide.csv", "ill", "I", where={"region": "South"})[0]] == [1, 2, 3, 4, 7]
    assert read(FAULTS / "line_list.csv", "count", per="day")[0] == consecutive([1, 0, 2, 1, 3, 2, 0, 1])
    assert read(FAULTS / "units_row.csv", "cases", "I")[0][0][1:] == (0, 5)


@pytest.mark.parametrize(
    ("name", "column", "message"),
    [
        ("short_year_first.csv", "ill", "line 2, column 'date': '24-03-01' .* `dates` to 'dmy' or 'ymd'"),
        ("line_list.csv", "cases", "the option `per` counts them into a column 'count'"),
        ("strict.xlsx", "ill", "Strict Open XML .* save it again"),
        ("correction.csv", "cases", "line 7, column 'cases': -12 is a negative count; .*`corrections`"),
    ],
)
def test_refusals_name_the_cause(name, column, message):
    with pytest.raises(ec.ProblemError, match=message):
        read(FAULTS / name, column)


@pytest.mark.parametrize(
    ("layout", "column", "options"),
    [
        ("jhu", "Arcadia", {"cumulative": ["Arcadia"]}),
        ("jhu", "Dorne, South", {"cumulative": ["Dorne, South"]}),
        ("jhu", "Borduria", {"cumulative": ["Borduria"], "per": "day"}),
        ("jhu", "n", {"cumulative": ["n"], "where": {"Country/Region": "Carpania", "Province/State": ""}}),
        ("new_york_times", "cases", {"cumulative": ["cases"], "where": {"state": "North Arcadia"}}),
        ("new_york_times", "cases", {"cumulative": ["cases"], "where": {"fips": 6}}),
        ("owid", "new_cases", {"where": {"location": "Arcadia"}}),
        ("owid", "total_cases", {"cumulative": ["total_cases"], "where": {"iso_code": "ARC"}}),
        ("ecdc_daily", "cases", {"where": {"countriesAndTerritories": "North Arcadia"}}),
        ("rki", "AnzahlFall", {"where": {"Bundesland": "Thüringen"}, "per": "day", "time": ["Meldedatum"]}),
    ],
)
def test_daily_publishers(file, layout, column, options):
    rows, _, doubts = read(file(getattr(publishers, layout)()), column, **options)
    assert (rows, doubts) == (consecutive(NEW[1:]), "")


def test_weekly_publishers(file):
    path, where = file(publishers.fluview()), {"REGION": "Arcadia"}
    rows, reading, doubts = read(path, "ILITOTAL", problem=BY_WEEK, where=where)
    assert rows == consecutive(WEEKLY) and "fit only the MMWR" in doubts and "t = 0 is 2014-11-02" in str(reading)
    assert read(path, "ILITOTAL", problem=BY_WEEK, where=where, weeks="mmwr")[::2] == (rows, "")
    with pytest.raises(ec.ProblemError, match="line 27, .*2014 has no week 53 in the ISO calendar"):
        read(path, "ILITOTAL", where=where, weeks="iso")
    path, where = file(publishers.ecdc_weekly()), {"country": "Arcadia", "indicator": "cases"}
    assert read(path, "weekly_count", problem=BY_WEEK, where=where)[::2] == (rows, "")
    first = (date.fromisocalendar(2020, 45, 1) - date(2020, 11, 8)).days
    expected = dict(zip(itertools.count(first, 7), WEEKLY))
    assert series(path, column="weekly_count", where=where, start="2020-11-08") == expected


@pytest.mark.parametrize(
    ("layout", "column", "options", "message"),
    [
        ("jhu", "Borduria", {}, r"lines 3, 4\) differ in 'Province/State' .*`where`.*`per`"),
        ("jhu", "cases", {}, "dates run across the columns"),
        ("jhu", "Arcadia", {"where": {"Country/Region": "Carpania"}}, "not among those"),
        ("new_york_times", "cases", {}, "line 2 and line 3 .* differ in 'state'"),
        ("new_york_times", "cases", {"where": {"state": "Bordura"}}, "did you mean 'Borduria'"),
        ("owid", "new_cases", {}, "differ in 'location'"),
        ("fluview", "ILITOTAL", {}, "differ in 'REGION'"),
        ("ecdc_weekly", "weekly_count", {"where": {"country": "Arcadia"}}, "differ in 'indicator'"),
        ("ecdc_daily", "cases", {}, "differ in 'countriesAndTerritories'"),
        ("rki", "AnzahlFall", {}, "add them up with `per`"),
    ],
)
def test_publishers_without_the_option_that_they_need(file, layout, column, options, message):
    with pytest.raises(ec.ProblemError, match=message):
        read(file(getattr(publishers, layout)()), column, **options)


def test_line_lists(file):
    days = [date(2021, 1, 1) + timedelta(int(day)) for day in np.random.default_rng(0).gamma(4, 12, 200)]
    path = file("id;Datum\nfirst;\n" + "".join(f"p{n};{day:%d.%m.%Y}\n" for n, day in enumerate(days)))
    for per, weeks, frequency in (
        ("day", None, "D"),
        ("week", "iso", "W-SUN"),
        ("week", "mmwr", "W-SAT"),
        ("month", None, "MS"),
    ):
        expected = pd.Series(1, pd.to_datetime(days)).resample(frequency).sum().tolist()
        rows, reading, _ = read(path, "count", per=per, weeks=weeks)
        assert [row[2] for row in rows] == expected == list(series(path, per=per, weeks=weeks).values())
        assert reading.left_out == {"rows without a time": 1}
    doubts = read(file(publishers.rki()), "count", per="day")[2]
    assert "'AnzahlFall' holds their number" in doubts and "'Refdatum' holds dates too" in doubts


def test_a_daily_table_by_week_has_only_whole_weeks(file):
    path, where = file(publishers.ecdc_daily()), {"geoId": "NO"}
    rows = read(path, "cases", where=where, per="week", weeks="mmwr")[0]
    assert rows == [(day, day + 7, sum(NEW[day : day + 7])) for day in range(0, 35, 7)]
    with pytest.raises(ec.ProblemError, match="would add up 'cases' over a week"):
        read(path, "cases", "I", where=where, per="week")


@pytest.mark.parametrize(
    ("title", "labels"),
    [
        ("when", "2020-W52 2020-W53 2021-W02"),
        ("when", "2020w52 2020w53 2021w2"),
        ("when", "2020-52 2020-53 2021-02"),
        ("when", "202052 202053 202102"),
        ("epiweek", "202052.0 202053.0 2.02102e5"),
        ("KW", "52/2020 53/2020 2/2021"),
        ("Meldejahr,Meldewoche", "2020,52 2020,53 2021,2"),
        ("MMWR week,MMWR year", "W52,2020 W53,2020 W02,2021"),
    ],
)
def test_a_week_covers_itself_beside_a_missing_one(file, title, labels):
    path = file(f"{title},n\n" + "".join(f"{label},5\n" for label in labels.split()))
    assert read(path, "n")[0] == [(0, 7, 5), (7, 14, 5), (21, 28, 5)]
    assert list(series(path)) == [0, 7, 21]


@pytest.mark.parametrize(
    ("title", "labels"),
    [
        ("when", "Dec-19|Jan-20|Feb-20"),
        ("when", "December 2019|January 2020|February 2020"),
        ("when", "2019-12|2020-01|2020-02"),
        ("when", "2019M12|2020M01|2020M02"),
        ("month", "201912|202001|202002"),
        ("year,month", "2019,Dec|2020,Jan|2020,Feb"),
    ],
)
def test_a_month_covers_itself(file, title, labels):
    path = file(f"{title},n\n" + "".join(f"{label},5\n" for label in labels.split("|")))
    assert read(path, "n")[0] == [(0, 31, 5), (31, 62, 5), (62, 91, 5)]
    assert list(series(path, start="2020-01-01")) == [-31, 0, 31]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("week,n\n50,1\n51,2\n52,3\n1,4\n2,3\n", "line 5: the time in 'week' runs backward, from 52 to 1; .*`time`"),
        ("year,week,n\n2022,51,1\n2022,52,2\n2022,1,3\n2022,2,4\n", "line 4: .* runs backward"),
        ("period,n\n2020-01,1\n2020-02,2\n", "line 2, .* weeks or months; .*`weeks`"),
        ("date,n\nMar-01,1\nMar-08,2\n", "line 2, .* a day without a year"),
        ("date,n\n01/03/20,1\n02/03/20,2\n", "line 2, .*`dates`"),
        ("year,week,n\n2022,52,1\n2022,53,2\n", "line 3, .* no week 53"),
        ("epiweek,n\n202251,1\n202252,2\n202254,3\n", "line 4, .* no week 54"),
        ("day,n\n1,1\n2,2\n2,3\n", "line 3 and line 4 are both for 2"),
        ("day,fips,n\n1,6,1\n1,53,2\n2,6,3\n2,53,1\n", "differ in 'fips'"),
        ("1,5\n2,7\n3,9\n", "no header"),
    ],
)
def test_doubtful_clocks_are_refused(file, text, message):
    with pytest.raises(ec.ProblemError, match=message):
        read(file(text), "n")


@pytest.mark.parametrize(
    ("text", "times", "doubt"),
    [
        ("day,n\n1,5\n1,6\n2,7\n", [1, 1, 2], "line 2 and line 3 are both for 1; such rows were taken as replicates"),
        ("day,replicate,n\n1,a,5\n2,a,6\n1,b,7\n", [1, 1, 2], ""),
        ("day,n\n1,5\n9,6\n4,7\n12,3\n", [1, 4, 9, 12], "line 4: the time in 'day' runs backward"),
        ("year,week,n\n2022,1,5\n2022,2,6\n2023,3,7\n", [7, 14, 21], ""),
        ("tau,hours,n\n1,5,5\n2,9,6\n", [1, 2], ""),
        ("day,month,year,n\n1,1,2020,5\n40,2,2020,6\n", [1, 40], ""),
        ("season,year,year_week,n\n2020-21,2020,2020-53,5\n2020-21,2021,2021-01,6\n", [0, 7], ""),
        ("time (hours),n\n12,5\n36,6\n", [0.5, 1.5], ""),
        ("year,month,day,n\n2020,2,28,5\n2020,3,1,6\n", [0, 2], ""),
        ("date,n\n2020-03-08T00:00-05:00,5\n2020-03-09T00:00-04:00,6\n", [0, 1], ""),
        ("year,week,n\n2015,52,5\n2016,1,6\n", [0, 7], "2015 has no week 53, so the weeks fit only the MMWR"),
    ],
)
def test_clocks_that_are_read(file, text, times, doubt):
    rows, _, doubts = read(file(text), "n", "I")
    assert [row[1] for row in rows] == times and doubt in doubts and bool(doubt) == bool(doubts)


def test_cumulative_counts_are_recognised(file):
    with pytest.warns(ec.EpicontrolWarning, match="'cum' looks like a cumulative count, .* too narrow"):
        fitted = ec.fit(SIR.with_parameters(N=5000, I0=5), FAULTS / "cumulative.csv", {"cum": "N - S"}, "gamma")
    assert "`cumulative`" in fitted.warnings[0]
    assert "fitted as new events" in read(file(publishers.jhu()), "Arcadia")[2]
    rising = file("day,ill\n" + "".join(f"{day},{2**day}\n" for day in range(1, 12)))
    assert not read(rising, "ill", "I")[2]
    with pytest.raises(ec.ProblemError, match="integral"):
        read(rising, "ill", "N - S", cumulative=["ill"])


def test_corrections(file):
    path = file("day,n\n0,10\n1,30\n2,70\n3,60\n4,100\n5,\n6,150\n7,0\n8,190\n9,200\n")
    rows, reading, doubts = read(path, "n", cumulative=["n"])
    assert rows == [(0, 1, 20), (1, 3, 30), (3, 4, 40), (4, 6, 50), (6, 8, 40), (8, 9, 10)]
    assert "line 5: the total 'n' falls by 10" in doubts
    assert reading.left_out == {"missing values": 1, "rows merged with the next for a correction": 2}
    path = FAULTS / "correction.csv"
    assert read(path, "cases", corrections="merge")[0][-2:] == [(20, 30, 268), (30, 35, 45)]
    assert read(path, "cases", corrections="skip")[0][-2:] == [(20, 25, 280), (30, 35, 45)]
    assert read(path, "cases", likelihood="least_squares")[0][-2] == (25, 30, -12)


def test_merging_drops_the_fewest_totals():
    for totals in np.random.default_rng(0).integers(0, 9, (40, 7)):
        kept = totals[~superseded(np.diff(totals, prepend=0).astype(float))].tolist()
        rising = (
            part for size in range(8) for part in itertools.combinations(totals, size) if list(part) == sorted(part)
        )
        assert kept == sorted(kept) and len(kept) == max(map(len, rising))


def test_a_window_of_a_long_file_and_its_report(file):
    options = {"where": {"fips": 6}, "cumulative": ["cases"], "start": DATES[5], "stop": "2020-03-21"}
    rows, reading, _ = read(file(publishers.new_york_times()), "cases", **options)
    assert rows == consecutive(NEW[6:21])
    assert reading[:3] == (16, (0, 15), 1)
    assert reading.left_out == {
        "rows not selected": 36,
        "rows after `stop`": 15,
        "rows before `start`": 5,
        "counts from before t = 0": 1,
    }


@pytest.mark.parametrize(("stop", "last"), [("2020-03-10", 9), ("2020-W11", 14), ("Mar 2020", 30)])
def test_stop_takes_in_its_whole_period(file, stop, last):
    path = file("date,n\n" + "".join(f"{day} 10:00,{new}\n" for day, new in zip(DATES, NEW)))
    assert read(path, "n", stop=stop)[1].span == (0, last)


def test_where_reads_part_of_a_file_that_is_too_large(file, monkeypatch):
    monkeypatch.setattr(limits, "TABLE_CELLS", 3000)
    monkeypatch.setattr(reader, "_MANY_CELLS", 1500)
    path = file("day,place,n\n" + "".join(f"{day},p{at},{day * at % 7}\n" for day in range(1, 41) for at in range(50)))
    with pytest.raises(ec.ProblemError, match="too many cells.*`where`"):
        read(path, "n")
    rows, reading, _ = read(path, "n", where={"place": "P3"})
    assert rows == consecutive(day * 3 % 7 for day in range(1, 41)) and reading.left_out == {"rows not selected": 1960}


def test_data_frames(file):
    frame = pd.read_csv(file(publishers.jhu()))
    assert read(frame, "Arcadia", cumulative=["Arcadia"])[0] == consecutive(NEW[1:])
    frame = pd.DataFrame({"n": WEEKLY}, pd.period_range("2020-01", periods=16, freq="M", name="month"))
    assert read(frame, "n")[0][:2] == [(0, 31, 44), (31, 60, 54)]


def test_series_from_publishers(file):
    assert series(file(publishers.jhu()), where={"Country/Region": "Arcadia"}) == dict(enumerate(TOTALS))
    assert series(file(publishers.jhu()), column="Borduria", per="day") == dict(enumerate(TOTALS))
    assert series(file("week,x\n0,1\n2,5\n")) == {0: 1, 14: 5}
    assert series(file("J,K,x\n2020,53,1\n2021,1,5\n"), time=["J", "K"], weeks="iso") == {0: 1, 7: 5}
    with pytest.raises(ec.ProblemError, match="series.s: .* differ in 'state'"):
        series(file(publishers.new_york_times()), column="cases")


@pytest.mark.parametrize(
    "text",
    [
        "X1,X2,X3\n3.1,1.2,0.4\n0.9,5.5,0.7\n0.2,0.8,1.6\n",
        "X2,X1,X3\n1.2,3.1,0.4\n5.5,0.9,0.7\n0.8,0.2,1.6\n",
        ",0,1,2\n0,3.1,1.2,0.4\n1,0.9,5.5,0.7\n2,0.2,0.8,1.6\n",
        '"V1" "V2" "V3"\n"1" 3.1 1.2 0.4\n"2" 0.9 5.5 0.7\n"3" 0.2 0.8 1.6\n',
        "old,young,adult\n1.6,0.2,0.8\n0.4,3.1,1.2\n0.7,0.9,5.5\n",
        "young,3.1,1.2,0.4\nadult,0.9,5.5,0.7\nold,0.2,0.8,1.6\n",
        "Contacts\n3,1;1,2;0,4\n0,9;5,5;0,7\n0,2;0,8;1,6\n",
        "of,with,mean\n"
        + "".join(
            f"{a},{b},{x}\n"
            for (a, b), x in zip(itertools.product(["young", "adult", "old"], repeat=2), np.ravel(MATRIX))
        ),
    ],
)
def test_matrices(file, text):
    assert array(file(text)) == MATRIX


def test_matrices_whose_rows_look_like_a_header(file):
    assert array(file("1,2,3\n1,2,3\n4,5,6\n")) == [[1, 2, 3], [1, 2, 3], [4, 5, 6]]


@pytest.mark.parametrize(
    "text",
    [
        "1.5,2\n3,4\n",
        "1.5,2,3,4\n" * 4,
        "1.5,2,3,4\n" * 3,
        "1.5,2,3\n" * 4,
        "X1,X2,X3,X4\n" + "1,2,3,4\n" * 3,
        "a,b,c\n" + "1,2,3\n" * 3,
    ],
)
def test_matrices_of_another_size_or_with_other_labels(file, text):
    with pytest.raises(ec.ProblemError, match="the group has 3 members|unknown column 'young'"):
        array(file(text))


@pytest.mark.parametrize("sheet", ["Arcadia", "Borduria"])
def test_sheets_of_contact_matrices(tmp_path, sheet):
    matrix, book = np.random.default_rng(0).random((16, 16)).round(6).tolist(), openpyxl.Workbook()
    for name, header in (("Arcadia", [[f"X{n}" for n in range(1, 17)]]), ("Borduria", [])):
        page = book.create_sheet(name)
        for row in header + matrix:
            page.append(row)
    book.save(tmp_path / "contacts.xlsx")
    assert array(tmp_path / "contacts.xlsx", labels=[f"a{n}" for n in range(16)], sheet=sheet) == matrix


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("5\n7\n9\n", {}),
        ("young,5\nold,9\nadult,7\n", {}),
        ("People, by age\nage,2019,2020\nyoung,1,5\nadult,1,7\nold,1,9\n", {"column": "2020"}),
        ("land,age,n\nA,old,9\nB,old,1\nA,young,5\nA,adult,7\n", {"column": "n", "where": {"land": "A"}}),
    ],
)
def test_vectors(file, text, options):
    assert array(file(text), "N[age]", **options) == [5, 7, 9]


def test_the_command_line(file, tmp_path, monkeypatch, capsys):
    words = ["fit", "sir", file(publishers.new_york_times()), "--observe", f"cases={NEW_CASES}", "--estimate", "beta"]
    words += ["--set", "N=1e5", "--set", "I0=50", "--set", "beta=0.3", "--where", "state=North Arcadia"]
    words += ["--cumulative", "cases", "--stop", "2020-03-31", "--starts", "1"]
    with warnings.catch_warnings():
        status, out, _ = command(monkeypatch, capsys, *words, "--out", tmp_path / "out")
        assert status == 0 and "Read 31 rows, from t = 0 to 30 with a step of 1." in out
        record = json.loads((tmp_path / "out" / "fit.json").read_text("utf-8"))
        assert record["estimates"]["beta"] == pytest.approx(0.5, rel=1e-4)
        assert record["reading"]["left_out"] == {"rows not selected": 36, "rows after `stop`": 5}
        out = command(monkeypatch, capsys, *words, "--bounds", "beta=0:0.45", "--json")[1]
        assert json.loads(out)["estimates"]["beta"] == pytest.approx(0.45)
        status, _, error = command(monkeypatch, capsys, *words, "--bounds", "beta=5")
        assert status == 2 and "NAME=LOW:HIGH" in error
