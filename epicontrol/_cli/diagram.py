"""The command that draws a model."""

from pathlib import Path
from typing import Annotated

from typer import Option

import epicontrol as ec
from epicontrol._cli import options as o
from epicontrol._cli.output import Output
from epicontrol._errors import located
from epicontrol._folder.names import FILES, PROBLEM


def diagram(
    source: o.Source,
    out: Annotated[Path, Option(metavar="FOLDER", help="Write the figure here.")] = Path("diagram"),
    encoding: o.Encoding = None,
    as_json: o.Json = False,
) -> None:
    """Draw the compartments and flows."""
    from epicontrol._drawing.style import save_figure

    output, problem = Output(as_json, None, out), o.load(source, None, None, encoding)
    output.expect(FILES["diagram"], source, problem)

    def write(folder: Path) -> None:
        with located(source):
            save_figure(ec.diagram(problem), folder / "diagram")
        problem.save(folder / PROBLEM)

    output.save(write)
    output.show({"figure": str(out / "diagram.png")}, {}, [f"Wrote {out / 'diagram.png'}, and PDF and SVG beside it"])
