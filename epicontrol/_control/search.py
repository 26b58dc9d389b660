"""Several starts, and the fallbacks for when an attempt fails."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from epicontrol._control.disputes import settled
from epicontrol._control.estimate import estimate
from epicontrol._control.ipopt import OutOfTime, Setback, Settings
from epicontrol._control.iterate import Iterate
from epicontrol._control.optimise import Verified, finish, sketch
from epicontrol._control.survey import Survey
from epicontrol._control.task import Task
from epicontrol._errors import ModelError
from epicontrol._model.schedule import midpoints
from epicontrol._simulation.policy import Policy
from epicontrol._simulation.run import Run

_CLOSE = 0.03  # rough optima this close in cost cannot be ranked until they are finished


def attempts(survey: Survey, settings: Settings) -> Iterator[Task]:
    """The usual way first, then a finer mesh, plain states in place of logarithms, and a low degree."""
    yield Task(survey, settings)
    yield Task(survey, settings, density=3)
    yield Task(survey, settings, use_logs=False, density=2)
    yield Task(survey, replace(settings, degree=min(3, settings.degree)), use_hulls=False, density=6)


def optima_from(task: Task, starts: list[Run], exhaustive: bool) -> list[Verified]:
    """The verified optima reached from these starts, best first. Unless `exhaustive`, hopeless ones are dropped."""
    sketches, found, setback = list[Iterate](), list[Verified](), Setback("no start")
    for run in starts:
        # A start that is given up too soon may have led to the best optimum.
        for density in (1, 3) if len(starts) > 1 and task.density == 1 and task.survey.probe(run).is_feasible else (1,):
            try:
                sketches.append(sketch(task, run, density))
                break
            except Setback as error:
                setback = error
    finished: list[Iterate] = []
    for iterate in sorted(sketches, key=lambda iterate: iterate.objective):
        if any(_alike(task, iterate, other) for other in finished):
            continue
        if found and not exhaustive and _at_best(task, iterate) > min(each.run.objective for each in found):
            continue
        try:
            task.work = 0
            found.append(finish(task, iterate))
            finished.append(iterate)
        except Setback as error:
            setback = error
        except OutOfTime:
            if exhaustive or not found:
                raise
    if not found:
        raise setback
    found.sort(key=lambda each: each.run.objective)
    found[0] = settled(task, found[0])
    _require_credible(task, found[0])
    return found


def _alike(task: Task, one: Iterate, other: Iterate) -> bool:
    """Whether two rough optima are the same one, seen on different meshes."""
    if abs(one.objective - other.objective) > _CLOSE * task.cost_size(one):
        return False
    times = np.linspace(0, min(one.mesh.edges[-1], other.mesh.edges[-1]), 400)
    first, second = (iterate.policy(task.model).at(times) - task.model.off for iterate in (one, other))
    return bool(np.abs(first - second).sum() <= 0.2 * np.abs(first).sum() + 1e-12)


def _at_best(task: Task, iterate: Iterate) -> float:
    errors = estimate(task, iterate)
    return iterate.objective - min(_CLOSE + float(errors.cost.sum() + errors.gap.sum()), 0.3) * task.cost_size(iterate)


def _require_credible(task: Task, result: Verified) -> None:
    """Refuse an optimum that a constant policy beats, or that rests on a jump the optimiser cannot see."""
    margin = max(1e-4, 10 * task.settings.tolerance) * task.cost_size(result.iterate)
    rivals = [p.run for p in task.survey.probes if p.is_feasible and p.run.objective < result.run.objective - margin]
    # A rough run can miss a narrow peak, so each rival is confirmed at full accuracy.
    for rival in (task.survey.probe(Run(task.survey.integrator, run.policy)) for run in rivals):
        if rival.is_feasible and rival.run.objective < result.run.objective - margin:
            raise Setback("the optimum found is only local, since a constant policy costs less")
    result.run.require_nonnegative()
    model = task.model
    branches = model.compile(model.state_conditions)(*result.run.samples)[0]
    if (branches != branches[0]).any():
        raise ModelError(
            "a condition on states or controls changes during the run, and the optimiser cannot see across such "
            "a jump; write it with min, max or tanh in place of `if`"
        )


def scattered(survey: Survey, count: int) -> list[Run]:
    """Runs of varied policies: no control, strong control, then seeded random blocks of effort."""
    model, rng, runs = survey.model, np.random.default_rng(0), []
    end = survey.starts()[0].run.policy.end
    edges = model.schedule.edges(end, np.linspace(0, end, 7))
    middles = midpoints(edges)
    is_open = model.schedule.is_open(middles)
    for trial in range(3 * count):
        efforts = rng.random((6, len(model.controls))) ** 2 if trial > 1 else np.full((6, 1), 0.9 * trial)
        levels = survey.levels(efforts)
        levels = levels if trial % 2 else survey.mirrored(levels)
        levels = np.where(is_open, levels[(6 * middles / end).astype(int)], model.off)
        try:
            runs.append(survey.rough_run(Policy(edges, levels[:, None], model.lower, model.upper)))
        except ModelError:
            continue
        if len(runs) == count:
            break
    return runs
