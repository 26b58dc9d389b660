"""What a run comes to, in a few plain sentences."""

import numpy as np
from scipy.sparse.csgraph import connected_components

from epicontrol._control.solution import Solution
from epicontrol._problem.equations import Equations
from epicontrol._problem.groups import base_name
from epicontrol._problem.parser import names_in, parse
from epicontrol._problem.problem import equations_of
from epicontrol._report.timing import policy_sentence
from epicontrol._report.words import amount, called, listed, moment
from epicontrol._simulation.trajectory import Trajectory, run_of, times_of
from epicontrol._simulation.violations import own_sizes, violations
from epicontrol._studies.samples import MET

_SAME = 1e-5  # relative; the verified accuracy cannot tell closer figures apart
_MOST_NAMED = 3
_PEAK_POINTS = 4001  # give the height and the time of a peak to the digits shown


def finding(run: Trajectory, baseline: Trajectory | None) -> list[str]:
    """`baseline` is the run with no control, if `run` is optimal and there is one."""
    if not isinstance(run, Solution):
        return [sentence for sentence in (_course(run),) if sentence]
    sentences = (_averted(run, baseline) if baseline else "", _cost(run, baseline), policy_sentence(run))
    return [sentence for sentence in sentences if sentence]


def _course(run: Trajectory) -> str:
    equations = equations_of(run.problem)
    clauses = [f"there are {amount(cases)} {noun}" for noun, cases in _cases(run).items()]
    if equations.infected:
        name = _most_infected(run)
        height, time = _peak(run, name)
        clauses.append(f"{called(equations, name)} is highest {moment(time, run.problem)}, at {amount(height)}")
    return f"Over this run {listed(clauses)}." if clauses else ""


def _averted(run: Solution, baseline: Trajectory) -> str:
    equations, without = equations_of(run.problem), _cases(baseline)
    clauses = [_change_in_cases(noun, cases, without[noun]) for noun, cases in _cases(run).items()]
    if equations.infected and not clauses:
        name = _most_infected(baseline)
        after, before = (_peak(each, name)[0] for each in (run, baseline))
        verb = "leaves" if np.isclose(after, before, _SAME, 0) else "lowers" if after < before else "raises"
        figures = f"at {amount(after)}" if verb == "leaves" else f"from {amount(before)} to {amount(after)}"
        clauses = [f"{verb} the peak of {called(equations, name)} {figures}"]
    return f"Over the run, and against no control, the optimal policy {listed(clauses)}." if clauses else ""


def _change_in_cases(noun: str, after: float, before: float) -> str:
    if np.isclose(after, before, _SAME, 0):
        return f"leaves the {amount(before)} {noun} as they are"
    share = f" ({_percent(abs(after - before) / before)})" if before > 0 else ""
    verb = "averts {} of" if after < before else "adds {} to"
    return f"{verb.format(amount(abs(after - before)))} {amount(before)} {noun}{share}"


def _percent(share: float) -> str:
    """Never 100% unless it is."""
    return (
        "over 99.9%"
        if 0.999 < share < 1
        else f"{100 * share:.{3 if share > 0.99 else 2}g}%"
        if share < 1
        else f"{share:.0%}"
    )


def _cases(run: Trajectory) -> dict[str, float]:
    """The flows from uninfected into infected states, apart for populations such as hosts and vectors.

    Where the problem's `effect` names some of these flows, only their populations count.
    """
    equations = equations_of(run.problem)
    populations = _infections(equations)
    effect = set(names_in(parse(run.problem.strategies["effect"]))) if run.problem.strategies else set()
    chosen = [flows for flows in populations if effect.intersection(flows)] or populations
    if len(chosen) > _MOST_NAMED:
        return {}
    sources = [f" by {listed([called(equations, flow) for flow in flows])}" if chosen[1:] else "" for flows in chosen]
    totals = {f"new cases{by}": " + ".join(flows) for by, flows in zip(sources, chosen) if flows}
    return {noun: run.evaluate(f"integral({total})") for noun, total in totals.items()}


def _infections(equations: Equations) -> list[list[str]]:
    """For each population with infected states, its flows of infection. Empty if these may not hold all of it."""
    infected, names = set(equations.infected), list(dict.fromkeys(map(base_name, equations.states)))
    links, entering, others = np.zeros((len(names),) * 2, bool), {}, set()
    for flow, source, target, _ in equations.transfers:
        if source and target:
            links[names.index(base_name(source)), names.index(base_name(target))] = True
        if source and source not in infected and target in infected:
            entering[base_name(flow)] = base_name(target)
        else:
            others.add(base_name(flow))
    population = dict(zip(names, connected_components(links, directed=False)[1]))
    derived = {population[base_name(name)] for name in infected.intersection(equations.derivatives)}
    if others.intersection(entering) or derived.intersection(population[name] for name in entering.values()):
        return []
    return [
        [flow for flow, target in entering.items() if population[target] == own]
        for own in dict.fromkeys(population[base_name(name)] for name in equations.infected)
    ]


def _most_infected(run: Trajectory) -> str:
    return base_name(run.states[equations_of(run.problem).infected].max().idxmax())


def _peak(run: Trajectory, name: str) -> tuple[float, float]:
    """The height and the time, of the total over any groups."""
    table = run.at(np.union1d(times_of(run), np.linspace(0, run.final_time, _PEAK_POINTS)))
    total = table[[state for state in equations_of(run.problem).states if base_name(state) == name]].sum(axis=1)
    return float(total.max()), float(total.idxmax())


def _cost(run: Solution, baseline: Trajectory | None) -> str:
    noun = "objective" if equations_of(run.problem).maximize else "cost"
    start = f"The optimal {noun} is {amount(run.cost)}"
    if baseline is None:
        return f"{start}; with no control there is no run to set beside it."
    gap = run.cost - baseline.cost
    if np.isclose(run.cost, baseline.cost, _SAME, 0):
        comparison = "the same as with no control"
    elif run.cost > 0 and baseline.cost > 0 and gap < baseline.cost:
        side = "below" if gap < 0 else "above"
        comparison = f"{_percent(abs(gap) / baseline.cost)} {side} the {amount(baseline.cost)} of no control"
    else:
        comparison = f"against {amount(baseline.cost)} with no control"
    return f"{start}, {comparison}{_broken(baseline)}."


def _broken(baseline: Trajectory) -> str:
    run = run_of(baseline)
    names = list(dict.fromkeys(base_name(each.name) for each in violations(run, own_sizes(run)) if each.excess > MET))
    quoted = listed([f"‘{name}’" for name in names[:_MOST_NAMED]] + ["others"] * (len(names) > _MOST_NAMED))
    return f", which breaks the constraint{'s' * (len(names) > 1)} {quoted}" if names else ""
