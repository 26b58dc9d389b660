"""One invented outbreak, in the layouts in which surveillance data are published."""

from datetime import date, timedelta

import numpy as np
from scipy.integrate import solve_ivp

FIRST = date(2020, 3, 1)
DATES = [FIRST + timedelta(day) for day in range(36)]


def _infected_so_far(times, beta=0.5, gamma=0.2, people=1e5, seed=50):
    def rates(_, x):
        return [-beta * x[0] * x[1] / people, beta * x[0] * x[1] / people - gamma * x[1]]

    return people - solve_ivp(rates, (0, times[-1]), [people - seed, seed], t_eval=times, rtol=1e-10).y[0]


TOTALS = _infected_so_far(np.arange(36.0)).round().astype(int).tolist()
NEW = [0, *np.diff(TOTALS).tolist()]
WEEKLY = [44, 54, 116, 199, 308, 529, 764, 1180, 1669, 1282, 733, 428, 306, 153, 57, 28]


def _lines(*rows, delimiter=","):
    return "".join(delimiter.join(map(str, row)) + "\n" for row in rows)


def jhu():
    return _lines(
        ["Province/State", "Country/Region", "Lat", "Long", *(f"{d.month}/{d.day}/{d:%y}" for d in DATES)],
        ["", "Arcadia", 33.93911, 67.709953, *TOTALS],
        ["East", "Borduria", -35.4735, 149.0124, *(n // 3 for n in TOTALS)],
        ["West", "Borduria", -33.8688, 151.2093, *(n - n // 3 for n in TOTALS)],
        ["Isles", "Carpania", 3.9339, -53.1258, *(n // 50 for n in TOTALS)],
        ["", "Carpania", 46.2276, 2.2137, *TOTALS],
        ["", '"Dorne, South"', "", "", *TOTALS],
    )


def new_york_times():
    states = (("North Arcadia", "06", 1), ("Borduria", "53", 7))
    rows = [[d, name, fips, n // share, n // 90] for d, n in zip(DATES, TOTALS) for name, fips, share in states]
    return _lines(["date", "state", "fips", "cases", "deaths"], *rows)


def owid():
    places = (("BOR", "Europe", "Borduria", 7), ("ARC", "Asia", "Arcadia", 1), ("OWID_WRL", "", "World", 0.5))
    rows = [
        [*place, d, total // share * 1.0, new // share * 1.0 if new else "", f"{new / 7:.3f}" * (d.day > 6), "", 1e5]
        for *place, share in places
        for d, total, new in zip(DATES, TOTALS, NEW)
    ]
    header = "iso_code continent location date total_cases new_cases new_cases_smoothed tests_units population"
    return _lines(header.split(), *rows)


def fluview():
    """2014 has 53 MMWR weeks, and 52 ISO weeks."""
    weeks = [(2014, week) for week in range(45, 54)] + [(2015, week) for week in range(1, 8)]
    rows = [
        ["States", name, year, week, "X", f"{n / 977:.5f}", "X" if name == "Borduria" else n, 20 * n]
        for (year, week), n in zip(weeks, WEEKLY)
        for name in ("Arcadia", "Borduria", "Carpania")
    ]
    header = [
        "REGION TYPE",
        "REGION",
        "YEAR",
        "WEEK",
        "% WEIGHTED ILI",
        "%UNWEIGHTED ILI",
        "ILITOTAL",
        "TOTAL PATIENTS",
    ]
    return _lines(["VISITS FOR INFLUENZA-LIKE ILLNESS, AS PROVIDERS REPORT THEM"], header, *rows)


def ecdc_weekly():
    weeks = [f"2020-{week}" for week in range(45, 54)] + [f"2021-{week:02}" for week in range(1, 8)]
    rows = [
        [name, name[:3].upper(), 100000, indicator, n // share, week, f"{n / 13:.4f}", "national data"]
        for name in ("Arcadia", "Borduria")
        for indicator, share in (("cases", 1), ("deaths", 40))
        for week, n in zip(weeks, WEEKLY)
    ]
    return _lines(
        ["country", "country_code", "population", "indicator", "weekly_count", "year_week", "rate_14_day", "source"],
        *rows,
    )


def ecdc_daily():
    rows = [
        [f"{d:%d/%m/%Y}", d.day, d.month, d.year, n // share, n // 90, name, name[:2].upper(), 100000]
        for name, share in (("Borduria", 7), ("North_Arcadia", 1))
        for d, n in reversed(list(zip(DATES, NEW)))
    ]
    return _lines(
        ["dateRep", "day", "month", "year", "cases", "deaths", "countriesAndTerritories", "geoId", "popData2019"], *rows
    )


def rki():
    """A row for each group of cases, sorted by district and not by date."""
    rows = [
        [state, district, "20.04.2020, 00:00 Uhr", part(n), f"{d:%Y/%m/%d} 00:00:00", d - timedelta(n % 5)]
        for state, district, part in (
            ("Thüringen", "SK Ost", lambda n: n // 400),
            ("Thüringen", "LK West", lambda n: n - n // 400),
            ("Hessen", "SK Süd", lambda n: n // 9),
        )
        for d, n in zip(DATES, NEW)
        if part(n)
    ]
    header = ["Bundesland", "Landkreis", "Datenstand", "AnzahlFall", "Meldedatum", "Refdatum"]
    return _lines(header, *rows, delimiter=";")
