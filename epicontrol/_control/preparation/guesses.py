"""Initial guesses. Each is a simulated policy, so its states obey the dynamics."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from epicontrol._control.preparation.efforts import at_effort, mirrored
from epicontrol._control.preparation.scan import Scan
from epicontrol._errors import ModelError, located
from epicontrol._model.pointwise import Array
from epicontrol._model.schedule import midpoints
from epicontrol._simulation.policy import Policy
from epicontrol._simulation.run import Run
from epicontrol._simulation.trajectory import policy_as_given

_MOST_VALLEYS = 3  # suppression, mitigation, and one more
_FAR_CHEAPER = 0.5  # of the best feasible cost: an infeasible run below this is worth a try
_BLOCKS = 6  # of random effort over the horizon
_STRONG = 0.9  # an effort short of the bound, where an interior-point method can start
_DRAWS = 3  # per guess that is wanted, since a random policy may break the model


class Guess(NamedTuple):
    """What a method starts from."""

    run: Run
    switches: Array | None = None  # times at which the policy jumps, and which the optimiser may move
    is_promising: bool = False  # whether a failure is worth a second, dearer try


def initial_guesses(scan: Scan, count: int, given: Any) -> list[Run]:
    """The user's guess or else the scan's valleys, then `count - 1` varied ones."""
    if given is None:
        return valleys(scan) + scattered(scan, count - 1)
    model = scan.model
    with located("guess"):
        first = scan.rough_run(replace(policy_as_given(model, given), lower=model.lower, upper=model.upper))
    return [first, *scattered(scan, count - 1)]


def valleys(scan: Scan) -> list[Run]:
    """The best constant policy, then the best of any other valley in cost: suppression and mitigation are two."""
    trials = scan.trials
    found = [
        trial
        for before, trial, after in zip([None, *trials], trials, [*trials[1:], None])
        if (before is None or trial.rank < before.rank) and (after is None or trial.rank <= after.rank)
    ]
    runs = [trial.run for trial in sorted(found, key=lambda trial: trial.rank)[:_MOST_VALLEYS]]
    # Under a budget, the valley of the cheapest run may be within reach although that run is not.
    cheapest = min(scan.runs, key=lambda run: run.objective)
    is_worth_it = 0 < cheapest.objective < _FAR_CHEAPER * runs[0].objective and scan.model.overall.names
    return [*runs, cheapest] if is_worth_it and cheapest not in runs else runs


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
