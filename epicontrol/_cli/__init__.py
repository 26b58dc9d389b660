"""The command line. Commands import the numerical libraries only when they run, so that help is instant."""

import sys
import warnings
from collections.abc import Callable
from typing import Any

import typer

from epicontrol._cli import analysis, basics, derive, diagram, receding, sensitivity, studies
from epicontrol._errors import EpicontrolWarning, ProblemError, SolveError

_COMMANDS: list[Callable[..., None]] = [
    basics.list_, basics.show, basics.simulate, basics.solve, diagram.diagram, derive.derive,
    studies.sweep, studies.compare, studies.reproduce,
    analysis.analyze, analysis.bifurcation, analysis.portrait, analysis.stochastic, analysis.fit,
    studies.strategies, studies.pareto, studies.robust, studies.spread, studies.report,
    receding.receding, sensitivity.sensitivity,
]  # fmt: skip


def _application() -> typer.Typer:
    app = typer.Typer(add_completion=False, no_args_is_help=True, rich_markup_mode=None, pretty_exceptions_enable=False)
    app.callback(invoke_without_command=True)(basics.top)
    for command in _COMMANDS:
        app.command(command.__name__.rstrip("_"))(command)
    return app


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"warning: {message}", file=sys.stderr)


def main() -> None:
    """Exit with 0 when done, 1 without a verified result, 2 on bad input and 130 when interrupted."""
    for stream in (sys.stdout, sys.stderr):
        getattr(stream, "reconfigure", dict)(errors="backslashreplace")  # a console may lack Greek letters
    with warnings.catch_warnings(action="default", category=EpicontrolWarning):
        warnings.showwarning = _show_warning
        warnings.filterwarnings("ignore", module="openpyxl")  # about styles and extensions, which are not read
        try:
            _application()(prog_name="epicontrol")
        except (ProblemError, SolveError) as error:
            print(f"error: {error}", file=sys.stderr)
            sys.exit(2 if isinstance(error, ProblemError) else 1)
        except KeyboardInterrupt:
            sys.exit(130)
