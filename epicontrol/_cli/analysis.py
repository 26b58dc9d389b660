"""The commands that study a model without optimising it."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

import epicontrol as ec
from epicontrol._cli import options as o
from epicontrol._cli.output import Output
from epicontrol._errors import ProblemError
from epicontrol._folder.names import FILES

_MOST_ELASTICITIES = 25


def analyze(
    source: o.Source,
    scenario: o.Scenario = None,
    settings: o.Set = None,
    control: o.Control = None,
    threshold: Annotated[
        o.Texts, Option(metavar="NAME", help="Also find this control's or parameter's value at R0 = 1.")
    ] = None,
    of: Annotated[
        str, Option(metavar="EXPRESSION", help="Give the elasticities of this, at the endemic equilibrium.")
    ] = "R0",
    encoding: o.Encoding = None,
    as_json: o.Json = False,
    form: o.Format = None,
    out: o.Out = None,
) -> None:
    """Print R0, its elasticities and the equilibria, under constant controls."""
    import pandas as pd

    from epicontrol._analysis.delays import NoEquilibria
    from epicontrol._analysis.equilibria import as_table
    from epicontrol._problem.problem import equations_of
    from epicontrol._simulation import record
    from epicontrol._tabulated import write_tables

    output, problem = Output(as_json, form, out), o.load(source, scenario, settings, encoding)
    output.expect(FILES["analysis"], source, problem)
    controls = o.constants(control, problem)
    try:
        found, notes = (
            ec.equilibria(problem, controls),
            ["A numerical search cannot prove that it found every equilibrium."],
        )
    except NoEquilibria as error:
        found, notes = [], [f"Equilibria: {str(error).removeprefix(f'{source}: ')}."]
    document: dict[str, Any] = {"r0": None, "elasticities": {}, "equilibria": [vars(each) for each in found]}
    tables = {}
    try:
        document["r0"] = ec.r0(problem, controls)
        document["elasticities"] = ec.elasticities(problem, controls) if document["r0"] and of == "R0" else {}
    except ProblemError as error:
        notes.insert(0, f"R0: {str(error).removeprefix(f'{source}: ')}.")
    if of != "R0":
        document |= {"of": of, "elasticities": ec.elasticities(problem, controls, of=of)}
    document["thresholds"] = {name: ec.threshold(problem, name, controls) for name in o.split(threshold)}
    if document["r0"] is not None:
        rows = {"R0": document["r0"]} | {f"{name} at R0 = 1": value for name, value in document["thresholds"].items()}
        tables["r0"] = pd.Series(rows, name="value").rename_axis("quantity").to_frame()
    if len(document["elasticities"]):
        ranked = document["elasticities"].sort_values(key=abs, ascending=False, kind="stable")
        tables["elasticities"] = ranked[ranked != 0].rename_axis("parameter").to_frame()
    tables["equilibria"] = as_table(found)
    document["notes"] = notes

    def write(folder: Path) -> None:
        problem.save(folder / "problem.toml")
        write_tables(folder, tables, problem, equations_of(problem).states)
        record.write(folder / "analysis.json", {"kind": "analysis", "controls": controls, **document})

    output.save(write)
    output.show(document, tables if form else _readable(tables, of), notes)


def _readable(tables: dict[str, Any], of: str) -> dict[str, Any]:
    """Only the largest elasticities, and the equilibria as columns, since states are many."""
    from epicontrol._export import cell_text

    shown = {"Basic reproduction number": tables["r0"]} if "r0" in tables else {}
    if "elasticities" in tables:
        is_cut = len(tables["elasticities"]) > _MOST_ELASTICITIES
        caption = f"Elasticities of {of}" + " at the endemic equilibrium" * (of != "R0")
        shown[caption + f" (the {_MOST_ELASTICITIES} largest)" * is_cut] = tables["elasticities"][:_MOST_ELASTICITIES]
    equilibria = tables["equilibria"].astype(object).map(cell_text).T.rename(columns=lambda place: place + 1)
    return shown | {"Equilibria" + ": none found" * equilibria.empty: equilibria.rename_axis("equilibrium")}


def bifurcation(
    source: o.Source,
    vary: Annotated[str, Option(metavar="NAME=FIRST:LAST:COUNT", help="A parameter or control, and its values.")],
    scenario: o.Scenario = None,
    settings: o.Set = None,
    control: o.Control = None,
    encoding: o.Encoding = None,
    as_json: o.Json = False,
    form: o.Format = None,
    out: o.Out = None,
) -> None:
    """Follow the equilibria along a parameter or a constant control."""
    output, problem = Output(as_json, form, out), o.load(source, scenario, settings, encoding)
    output.expect(FILES["bifurcation"], source, problem)
    ((name, text),) = o.pairs([vary], "--vary").items()
    values = [o.number(str(value), problem, "--vary") for value in o.values(text, problem, "--vary")]
    output.result(ec.bifurcation(problem, name, values, o.constants(control, problem)))


def portrait(
    source: o.Source,
    x: Annotated[str, Argument(help="The state along the horizontal axis.")],
    y: Annotated[str, Argument(help="The state along the vertical axis.")],
    out: Annotated[Path, Option(metavar="FOLDER", help="Write the figure here.")],
    scenario: o.Scenario = None,
    settings: o.Set = None,
    control: o.Control = None,
    encoding: o.Encoding = None,
    as_json: o.Json = False,
) -> None:
    """Draw the phase portrait of two states."""
    from epicontrol._drawing.style import save_figure

    output, problem = Output(as_json, None, out), o.load(source, scenario, settings, encoding)
    output.expect(FILES["portrait"], source, problem)

    def write(folder: Path) -> None:
        save_figure(ec.phase_portrait(problem, x, y, o.constants(control, problem)), folder / "portrait")
        problem.save(folder / "problem.toml")

    output.save(write)
    output.show({"figure": str(out / "portrait.png")}, {}, [f"Wrote {out / 'portrait.png'}, and PDF and SVG beside it"])


def stochastic(
    source: o.Source,
    runs: Annotated[int, Option(help="The number of runs.")] = 1000,
    seed: Annotated[int, Option(help="The seed of the random numbers.")] = 0,
    scenario: o.Scenario = None,
    settings: o.Set = None,
    control: o.Control = None,
    policy: o.Policy = None,
    encoding: o.Encoding = None,
    as_json: o.Json = False,
    form: o.Format = None,
    out: o.Out = None,
) -> None:
    """Run the flows as a jump process, many times."""
    output, problem = Output(as_json, form, out), o.load(source, scenario, settings, encoding)
    output.expect(FILES["ensemble"], source, problem, [policy])
    ensemble = ec.simulate_stochastic(problem, o.given_policy(control, policy), runs=runs, seed=seed)
    notes = (
        [f"Infection died out early in {ensemble.early_extinction():.1%} of {runs} runs."] if problem.infected else []
    )
    output.result(ensemble, notes=notes)


def fit(
    source: o.Source,
    data: Annotated[Path, Argument(help="A CSV, TSV or xlsx file with a column of times or dates.")],
    observe: Annotated[list[str], Option(metavar="COLUMN=EXPRESSION", help="What a column measures; may be repeated.")],
    estimate: Annotated[list[str], Option(metavar="NAME,NAME", help="The parameters to estimate.")],
    start: Annotated[str | None, Option(metavar="DATE", help="When the model's t is 0.")] = None,
    likelihood: Annotated[str, Option(help="least_squares, poisson or negative_binomial.")] = "least_squares",
    time: Annotated[o.Texts, Option(metavar="COLUMN", help="The column of times, or several: YEAR,WEEK.")] = None,
    stop: Annotated[str | None, Option(metavar="DATE", help="The last date to use.")] = None,
    where: Annotated[o.Texts, Option(metavar="COLUMN=VALUE", help="Keep only these rows; may be repeated.")] = None,
    per: Annotated[
        str | None, Option(metavar="day|week|month", help="Count the rows into `count`, and add up other columns.")
    ] = None,
    weeks: Annotated[str | None, Option(metavar="iso|mmwr", help="The calendar that numbers the weeks.")] = None,
    cumulative: Annotated[o.Texts, Option(metavar="COLUMN", help="Fit this running total's differences.")] = None,
    corrections: Annotated[str | None, Option(metavar="merge|skip", help="What becomes of negative counts.")] = None,
    bounds: Annotated[o.Texts, Option(metavar="NAME=LOW:HIGH", help="A parameter's range; may be repeated.")] = None,
    starts: Annotated[int | None, Option(help="How many starting values the search follows.")] = None,
    scenario: o.Scenario = None,
    settings: o.Set = None,
    control: o.Control = None,
    dates: Annotated[str | None, Option(metavar="dmy|mdy|ymd", help="The order in dates such as 03/04/2020.")] = None,
    sheet: o.Sheet = None,
    decimal: o.Decimal = None,
    encoding: o.Encoding = None,
    as_json: o.Json = False,
    form: o.Format = None,
    out: o.Out = None,
) -> None:
    """Estimate parameters from data."""
    output, problem = Output(as_json, form, out), o.load(source, scenario, settings)
    output.expect(FILES["fit"], source, inputs=[data])
    reading: dict[str, Any] = {"dates": dates, "sheet": sheet, "decimal": decimal, "encoding": encoding}
    reading |= {"time": o.split(time), "stop": stop, "where": o.conditions(where), "per": per, "weeks": weeks}
    observed = o.pairs(observe, "--observe")
    # A title may hold a comma, as "Korea, South" does.
    totals = [name for text in cumulative or [] for name in ([text] if text in observed else o.split([text]))]
    controls = o.given_policy(control, None)
    result = ec.fit(
        problem,
        data,
        observed,
        o.split(estimate),
        start,
        likelihood=likelihood,
        controls=controls,
        bounds=o.ranges(bounds, problem),
        starts=starts,
        cumulative=totals,
        corrections=corrections,
        **reading,
    )
    measure = "Sum of squares" if result.dispersion is None else "Deviance"
    output.result(
        result, notes=[f"Intervals are at {result.level:.0%}. {measure}: {result.deviance:.6g}.", str(result.reading)]
    )
