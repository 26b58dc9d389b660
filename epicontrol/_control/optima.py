"""From a problem's equations to its verified optima, or to the reason why there are none."""

import numbers
from dataclasses import replace
from typing import Any

from epicontrol._control.feasibility import feasible_run, require_feasible_start
from epicontrol._control.interrupts import interruptible
from epicontrol._control.ipopt import OutOfTime, Setback, Settings
from epicontrol._control.optimise import Verified
from epicontrol._control.reformulation import has_unbounded_control, optimiser_model
from epicontrol._control.search import attempts, optima_from, scattered
from epicontrol._control.survey import Survey
from epicontrol._control.task import Task
from epicontrol._errors import ModelError, ProblemError, SolveError, located
from epicontrol._model.model import Model
from epicontrol._model.pointwise import involves
from epicontrol._problem.equations import Equations
from epicontrol._simulation.run import Run
from epicontrol._simulation.trajectory import policy_as_given


@interruptible()
def find_optima(equations: Equations, settings: Settings, starts: int = 1, guess: Any = None) -> list[Verified]:
    """The verified local optima, best first."""
    if not isinstance(starts, numbers.Integral) or not 1 <= starts <= 1000:
        raise ProblemError(f"starts must be a whole number from 1 to 1000, not {starts!r}")
    model = optimiser_model(equations)
    _require_sound_peaks(model)
    survey = Survey(model, settings)
    require_feasible_start(survey)
    if guess is None and starts == 1 and (optima := _by_relaxation(equations, model, settings)):
        return optima
    runs = [probe.run for probe in survey.starts()]
    if guess is not None:
        with located("guess"):
            runs = [survey.rough_run(replace(policy_as_given(model, guess), lower=model.lower, upper=model.upper))]
    runs += scattered(survey, starts - 1)
    setbacks: list[Setback] = []
    for task in attempts(survey, settings):
        try:
            return optima_from(task, runs, exhaustive=starts > 1)
        except Setback as setback:
            settings.report(f"{setback}; trying another way")
            setbacks.append(setback)
        if len(setbacks) == 1:
            runs = _second_starts(survey, settings, runs)
    raise _failure(survey, setbacks)


def _by_relaxation(equations: Equations, plain: Model, settings: Settings) -> list[Verified]:
    """For a min, max or abs of a control in the dynamics, as in a treatment that saturates at a capacity.

    The optimum tends to rest on such a corner, where rounding it fails. With a slack in its place the problem is
    smooth and allows more, so a policy that passes the check on the true model is optimal there too.
    """
    if not involves(plain.kinks, plain.u).any():
        return []
    model = optimiser_model(equations, relaxed=True)
    try:
        survey = Survey(model, settings)
        return optima_from(Task(survey, settings), [probe.run for probe in survey.starts()], exhaustive=False)
    except OutOfTime:
        raise
    except (Setback, SolveError):
        return []


def _second_starts(survey: Survey, settings: Settings, runs: list[Run]) -> list[Run]:
    """After a first failure: make sure that the constraints can be met, and start from more places."""
    feasible = None if any(probe.is_feasible for probe in survey.probes) else feasible_run(survey, settings)
    return list(dict.fromkeys([feasible or survey.best, *runs, *scattered(survey, 2)]))


def _require_sound_peaks(model: Model) -> None:
    # A peak is found by pressing a ceiling down on it, which fails if anything pulls the ceiling up.
    pulls = model.outer_gradient(1.0)[:, model.totals.numel() - model.peaks.numel() :]
    entries = ["the objective"] * model.objectives.numel() + [f"constraints.{name}" for name in model.overall.names]
    for entry, pull, equal in zip(entries, pulls, [False] * model.objectives.numel() + list(model.overall.equal)):
        if (pull < 0).any() or equal and pull.any():
            raise ProblemError(f"{entry}: a peak can be pushed down or capped, but not pushed up or fixed")


def _failure(survey: Survey, setbacks: list[Setback]) -> SolveError:
    reasons = "; ".join(dict.fromkeys(map(str, setbacks)))
    if survey.failures and "Invalid_Number" in reasons:
        return ModelError(f"under some controls, {survey.failures[0]}")
    advice = "loosen tolerance, or give a guess"
    if has_unbounded_control(survey.model):
        advice = "give every control a min and a max, since the optimum may be unbounded"
    elif "Invalid_Number" in reasons:
        advice = "keep the arguments of sqrt, log and powers away from zero, where they have no derivative"
    return SolveError(f"no verified optimum after {len(setbacks)} attempts ({reasons}); {advice}")
