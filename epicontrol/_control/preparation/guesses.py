"""Initial guesses. Each is a simulated policy, so its states obey the dynamics."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from epicontrol._control.preparation.efforts import at_effort, mirrored
from epicontrol._control.preparation.levers import lever_travel
from epicontrol._control.preparation.places import by_place
from epicontrol._control.preparation.reformulation import slacks, without_steps
from epicontrol._control.preparation.scan import Scan, Trial
from epicontrol._errors import ModelError, located
from epicontrol._model.model import Model
from epicontrol._model.pointwise import Array, column, used_by
from epicontrol._model.schedule import midpoints
from epicontrol._simulation.policy import Policy
from epicontrol._simulation.run import ROUGH, Run
from epicontrol._simulation.trajectory import policy_as_given

_MOST_VALLEYS = 3  # suppression, mitigation, and one more
_FAR_CHEAPER = 0.5  # of the best feasible cost: an infeasible run below this is worth a try
_BLOCKS = 6  # of random effort over the horizon
_STRONG = 0.9  # an effort short of the bound, where an interior-point method can start
_EARLY = 0.03  # of the horizon: a level that is set within this time comes before the outbreak
_SUPPRESSING = 0.65  # of a level's range: enough to stop most outbreaks, and clear of the range's end
_RELEASE_HALVINGS = 6  # place a release to within the length of a short outbreak
_DRAWS = 3  # per guess that is wanted, since a random policy may break the model


class Guess(NamedTuple):
    """What a method starts from."""

    run: Run
    switches: Array | None = None  # times at which the policy jumps
    is_promising: bool = False  # whether a failure is worth a second, dearer try
    moves_switches: bool = True  # or else the mesh only breaks at them


def initial_guesses(scan: Scan, count: int, given: Any) -> list[Run]:
    """The user's guess or else the scan's valleys, then `count - 1` varied ones."""
    if given is None:
        return list(dict.fromkeys(valleys(scan) + _by_levers(scan) + by_place(scan))) + scattered(scan, count - 1)
    model = scan.model
    with located("guess"):
        first = scan.rough_run(replace(policy_as_given(model, given), lower=model.lower, upper=model.upper))
    scan.offers.append((first.objective, first.policy))
    return [first, *scattered(scan, count - 1)]


def valleys(scan: Scan) -> list[Run]:
    """The best constant policy, then the best of any other valley in cost: suppression and mitigation are two."""
    runs = [trial.run for trial in _lowest(scan.trials)[:_MOST_VALLEYS]]
    # Under a constraint, the valley of a cheaper run may be within reach although that run is not.
    if not scan.model.overall.names:
        # Under a cap, a smooth cost leads from suppression to riding the cap. A linear one sticks on the way.
        return _with_cheaper(runs, scan.runs[0]) if scan.model.path.names and _has_linear_control(scan.model) else runs
    cheapest = min(scan.runs, key=lambda run: run.objective)
    if cheapest.objective < runs[0].objective and (released := _released(scan, cheapest)):
        return [*(run for run in runs if scan.trial(run).is_feasible), released]  # it stands for the other valleys
    return _with_cheaper(runs, cheapest) if cheapest.objective else runs


def _with_cheaper(runs: list[Run], other: Run) -> list[Run]:
    return [*runs, other] if other not in runs and 0 <= other.objective < _FAR_CHEAPER * runs[0].objective else runs


def _has_linear_control(model: Model) -> bool:
    equations = column([model.rate, model.integrands])
    return any(not used_by(equations, model.u[place], order=2)[0] for place in np.flatnonzero(~slacks(model)).tolist())


def _lowest(trials: list[Trial]) -> list[Trial]:
    """Those that rank before their neighbours, best first."""
    found = [
        trial
        for before, trial, after in zip([None, *trials], trials, [*trials[1:], None])
        if (before is None or trial.rank < before.rank) and (after is None or trial.rank <= after.rank)
    ]
    return sorted(found, key=lambda trial: trial.rank)


def _released(scan: Scan, run: Run) -> Run | None:
    """Suppress, then release as late as a constraint on the end allows, such as one that asks for herd immunity."""
    model = scan.model
    is_final = model.split_totals(used_by(model.overall.excess, model.totals)).finals
    if not is_final.any() or not scan.trials[0].is_feasible:
        return None
    held = without_steps(model, run.policy)
    early, late = 0.0, held.end
    try:
        for _ in range(_RELEASE_HALVINGS):
            time = (early + late) / 2
            excess = Run(scan.integrator, _until(model, held, time), ROUGH).outcome.excess
            early, late = (time, late) if (excess <= 0).all() else (early, time)
        return scan.rough_run(_until(model, held, early)) if early else None
    except ModelError:
        return None


def _by_levers(scan: Scan) -> list[Run]:
    """Where controls are levers: no control, and levels that move early and then stay. No ramp shows both valleys."""
    model, end = scan.model, scan.best.policy.end
    travel = np.nan_to_num(lever_travel(model))
    if not travel.any():
        return []
    # A bound on the rate makes the move last longer.
    speeds = np.clip(model.off + travel / (_EARLY * end), model.lower, model.upper)
    duration = (travel[travel != 0] / (speeds - model.off)[travel != 0]).min()
    early = _until(model, Policy.constant(model, speeds, end), _SUPPRESSING * duration)
    try:
        return [scan.runs[0], scan.rough_run(early)]
    except ModelError:
        return [scan.runs[0]]


def _until(model: Model, policy: Policy, time: float) -> Policy:
    """A stepwise policy up to this time, and no control from then on."""
    edges = model.schedule.edges(policy.end, np.append(policy.edges, time))
    middles = midpoints(edges)
    levels = np.where(middles[:, None] < time, policy.at(middles), model.off)
    return Policy(edges, levels[:, None], policy.lower, policy.upper)


def scattered(scan: Scan, count: int) -> list[Run]:
    """Runs of varied policies: no control, strong control, then seeded random blocks of effort."""
    model, rng, runs = scan.model, np.random.default_rng(0), list[Run]()
    end = scan.best.policy.end
    edges = model.schedule.edges(end, np.linspace(0, end, _BLOCKS + 1))
    middles = midpoints(edges)
    is_open = model.schedule.is_open(middles)
    for draw in range(_DRAWS * count):
        efforts = rng.random((_BLOCKS, len(model.controls))) ** 2 if draw > 1 else np.full((_BLOCKS, 1), _STRONG * draw)
        levels = at_effort(model, efforts)
        levels = levels if draw % 2 else mirrored(model, levels)
        levels = np.where(is_open, levels[(_BLOCKS * middles / end).astype(int)], model.off)
        try:
            runs.append(scan.rough_run(Policy(edges, levels[:, None], model.lower, model.upper)))
        except ModelError:
            continue
        if len(runs) == count:
            break
    return runs
