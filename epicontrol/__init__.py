"""Verified optimal control of epidemic models.

Names are imported on first use, so that the command line starts at once.
"""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING

from epicontrol._version import __version__ as __version__

if _TYPE_CHECKING:
    from epicontrol._public import *  # noqa: F403

_HOMES = {
    "_errors": ["EpicontrolWarning", "InfeasibleError", "ProblemError", "SolveError"],
    "_problem.problem": ["Problem"],
    "_problem.files": ["load"],
    "_simulation.trajectory": ["Trajectory", "simulate"],
    "_control.solve": ["solve"],
    "_control.solution": ["Solution", "load_result"],
}
__all__ = sorted(name for names in _HOMES.values() for name in names)


def __getattr__(name: str) -> object:
    for home, names in _HOMES.items():
        if name in names:
            return getattr(_import_module(f"epicontrol.{home}"), name)
    raise AttributeError(f"module 'epicontrol' has no attribute '{name}'")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
