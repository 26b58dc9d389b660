"""Warnings about an optimum that is verified, but may not mean what it seems to."""

import numpy as np

from epicontrol._control.preparation.reformulation import slacks
from epicontrol._control.verification.check import Optimum
from epicontrol._model.model import Model
from epicontrol._model.off import misplaced_offs
from epicontrol._model.pointwise import column, involves, used_by
from epicontrol._simulation.run import Run

_LOOK_AHEAD = 0.25  # of the horizon: the run is carried on this long, to see what was left uncounted
_UNDER_CONTROL = 0.05  # of the peak: an outbreak that ends lower has been seen through
_ANOTHER_POLICY = 0.3  # of a control's use: optima that differ by less would be told as the same advice
_COMPARED_TIMES = 400
_DISPUTED = 10  # times the tolerance: a smaller gain from jumps is not worth a warning


def caveats(optimum: Optimum, tolerance: float, time_unit: str) -> list[str]:
    return misplaced_offs(optimum.run.model) + _growth(optimum.run, time_unit) + dispute(optimum, tolerance)


def dispute(optimum: Optimum, tolerance: float) -> list[str]:
    if optimum.disputed <= _DISPUTED * tolerance:
        return []
    return [
        "the minimum principle disputes this policy: no small change improves it, but switching back and forth "
        f"between distant values may gain about {optimum.disputed:.1g} of the cost. The true optimum may chatter "
        "without end; `hold` on the controls gives it a finest step"
    ]


def rivalry(optima: list[Optimum]) -> list[str]:
    """Of optima with different costs, best first: those that are another policy, not a variant of the best."""
    best, *others = optima
    costs = [each.run.model.sense * each.run.objective for each in others if _is_another_policy(best, each)]
    if not costs:
        return []
    return [
        f"there are rival optima: quite different policies are locally optimal too, with costs "
        f"{', '.join(f'{cost:.6g}' for cost in costs)} against {best.run.model.sense * best.run.objective:.6g}. "
        "A small change of the problem may change which is best; `starts` looks for more"
    ]


def _is_another_policy(one: Optimum, other: Optimum) -> bool:
    """Whether some control differs by much of its use."""
    times = np.linspace(0, min(one.policy.end, other.policy.end), _COMPARED_TIMES)
    off = one.run.model.off[~slacks(one.run.model)]
    first, second = (each.policy.at(times) - off for each in (one, other))
    use = np.maximum(np.abs(first), np.abs(second)).sum(axis=0)
    return bool((np.abs(first - second).sum(axis=0) > _ANOTHER_POLICY * use).any())


def _growth(run: Run, time_unit: str) -> list[str]:
    """An optimiser does not count what happens after the horizon, and will push an outbreak there."""
    model, end = run.model, run.policy.end
    levels, growth = run.samples.x[:, model.infected].sum(axis=1), run.sampled.rates[-1, model.infected].sum()
    if not (growth > 0 and levels[-1] > _UNDER_CONTROL * levels.max() > 0) or _minds_the_end(model):
        return []
    times = np.linspace(0, _LOOK_AHEAD * end, 101)
    later = run.continued(times)
    if later is None or np.trapezoid(later[:, model.infected].sum(axis=1), times) < np.trapezoid(levels, run.times):
        return []
    return [
        f"infection is still growing at the end of the horizon (t = {end:g}), doubling every "
        f"{np.log(2) * levels[-1] / growth:.3g} {_plural(time_unit)}; a quarter more of the horizon "
        "would more than double the infection that was counted, which flatters this policy. "
        "Try a longer horizon, or a cost or constraint on final()"
    ]


def _minds_the_end(model: Model) -> bool:
    """Whether the problem limits the infected at the end, or puts a price on them alone."""
    infected, others = (model.x[np.flatnonzero(chosen).tolist(), 0] for chosen in (model.infected, ~model.infected))
    is_limited, is_priced = (
        model.split_totals(used_by(column([part]), model.totals)).finals for part in (model.overall.excess, model.terms)
    )
    return bool((involves(model.finals, infected) & (is_limited | is_priced & ~involves(model.finals, others))).any())


def _plural(unit: str) -> str:
    return "time units" if not unit else unit if len(unit) < 3 or unit.endswith("s") else f"{unit}s"
