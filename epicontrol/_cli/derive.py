"""The command that writes the algebra of a paper."""

from pathlib import Path
from typing import Annotated, Any

from typer import Option

import epicontrol as ec
from epicontrol._cli import options as o
from epicontrol._cli.output import Output
from epicontrol._errors import unknown
from epicontrol._folder.names import FILES, PROBLEM

_FORMS = ("latex", "markdown")
_BY_NAME = ("costates", "adjoints", "transversality", "controls", "switching", "multipliers")


def derive(
    source: o.Source,
    r0: Annotated[bool, Option("--r0", help="Derive the formula for R0 instead.")] = False,
    scenario: o.Scenario = None,
    settings: o.Set = None,
    encoding: o.Encoding = None,
    as_json: o.Json = False,
    form: Annotated[str | None, Option("--format", metavar="latex|markdown", help="Print it in this format.")] = None,
    out: Annotated[Path | None, Option(metavar="FOLDER", help="Write a LaTeX section and a document here.")] = None,
) -> None:
    """Derive the Hamiltonian, the adjoint equations and the control laws, or the formula for R0."""
    from epicontrol._simulation.record import to_json
    from epicontrol._symbolic.pontryagin.system import passage_of
    from epicontrol._symbolic.printing.passage import latex_document
    from epicontrol._symbolic.r0.formula import r0_passage

    if form not in (None, *_FORMS):
        raise unknown("format", form, _FORMS)
    output, problem = Output(as_json, form, out), o.load(source, scenario, settings, encoding)
    output.expect(FILES["derivation"], source, problem)
    result = ec.r0_formula(problem) if r0 else ec.optimality_system(problem)
    passage = r0_passage(problem, result) if r0 else passage_of(result)

    def write(folder: Path) -> None:
        problem.save(folder / PROBLEM)
        (folder / "section.tex").write_text(passage.latex(), "utf-8")
        (folder / "document.tex").write_text(latex_document(problem.title, passage), "utf-8")

    output.save(write)
    if as_json:
        print(to_json(({"r0": str(result)} if r0 else _as_document(result)) | {"latex": passage.latex()}))
    else:
        print(getattr(passage, form or "text")(), end="")


def _as_document(system: "ec.OptimalitySystem") -> dict[str, Any]:
    def texts(expressions: dict[str, Any]) -> dict[str, str]:
        return {name: str(expression) for name, expression in expressions.items()}

    return {
        "hamiltonian": str(system.hamiltonian),
        **{key: texts(getattr(system, key)) for key in _BY_NAME},
        "jumps": {str(time): texts(own) for time, own in system.jumps.items()},
        "free_end": None if system.free_end is None else str(system.free_end),
    }
