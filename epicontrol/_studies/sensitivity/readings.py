"""Reading an outcome in every sample, and judging whether those numbers can bear an analysis."""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import replace

import numpy as np
import pandas as pd

from epicontrol._arguments import is_sequence
from epicontrol._errors import ModelError, ProblemError
from epicontrol._problem.expand import resolve_alone
from epicontrol._problem.parser import names_in
from epicontrol._problem.rewriting import dependents, expressions_of, settings_of
from epicontrol._studies.jobs import Outcome, Pool, attempt, progress_bar, required
from epicontrol._studies.sensitivity.outcomes import Measure, OptimalCost, Reading
from epicontrol._studies.sensitivity.ranges import Range

# Samples in a job, which share one compiled model. It is fixed, so that no result depends on the workers.
_BATCH = 32
_PROBES = 4  # samples in which the numerical error is measured
_ROUNDING = 1e-14  # relative: the least error of an outcome
_COARSEST = 1e-6  # relative: a larger error is that of an outcome near zero, and says nothing of the others
_NOISE = 10  # times the largest error of those few: what all samples may span by error alone


def read_all(measure: Measure, samples: pd.DataFrame, pool: Pool, most_failures: int) -> list[Outcome[Reading]]:
    """The reading of each sample. It raises as soon as too many have none."""
    size = 1 if isinstance(measure, OptimalCost) else _BATCH
    starts = range(0, len(samples), size)
    jobs = ((measure, samples[start : start + size].to_dict("records")) for start in starts)
    found, failed = list[Outcome[Reading]](), list[int]()
    with (
        progress_bar(len(samples), pool.progress, "sampling") as advance,
        closing(replace(pool, progress=False).map(_read_batch, jobs, len(starts))) as batches,
    ):
        for start, batch in zip(starts, batches):
            lost = [Outcome[Reading](batch.status, reason=batch.reason)] * min(size, len(samples) - start)
            for reading in batch.value or lost:
                failed += [len(found)] * (reading.value is None)
                found.append(reading)
                advance()
            if len(failed) > most_failures:
                count = f"too many samples have no outcome ({len(failed)} of {len(found)} so far)"
                advice = "which would bias the result; narrow the ranges"
                required(found[failed[0]], f"{count}, {advice}. At {_described(samples, failed[0])}")
    return found


def _read_batch(measure: Measure, samples: list[dict[str, float]]) -> list[Outcome[Reading]]:
    measure = replace(measure)  # with nothing left of another batch
    return [attempt(_read, measure, values) for values in samples]


def _read(measure: Measure, values: dict[str, float]) -> Reading:
    reading = measure.read(measure.centre.with_parameters(**values))
    if not math.isfinite(reading.value):
        raise ModelError("the outcome is NaN or infinite")
    return reading


def _described(samples: pd.DataFrame, place: int) -> str:
    return ", ".join(f"{name} = {value:.6g}" for name, value in samples.iloc[place].items())


def reading_caveats(samples: pd.DataFrame, readings: Sequence[Outcome[Reading]]) -> Iterator[str]:
    if failed := [place for place, each in enumerate(readings) if each.value is None]:
        yield (
            f"{len(failed)} of {len(readings)} samples have no outcome and are left out, so the result holds only "
            f"where there is one. At {_described(samples, failed[0])}: {readings[failed[0]].reason}"
        )
    if warned := [each.value.warning for each in readings if each.value and each.value.warning]:
        yield f"{len(warned)} of {len(readings)} samples carry a warning, such as: {warned[0]}"


def checked_precision(measure: Measure, samples: pd.DataFrame, outcomes: pd.Series) -> float:
    """The relative error of an outcome. One that varies by no more than its error is refused."""
    probed = outcomes[:_PROBES]
    problems = (measure.centre.with_parameters(**values) for values in samples[:_PROBES].to_dict("records"))
    errors = np.array(list(map(measure.error, problems, probed))) + _ROUNDING * probed.abs()
    if np.ptp(outcomes) <= _NOISE * errors.max():
        raise ProblemError(
            f"the outcome is constant: it is {outcomes.median():.6g} in every sample, up to numerical error, so no "
            "parameter in these ranges affects it"
        )
    return float(np.clip((errors / probed.abs()).fillna(0).median(), _ROUNDING, _COARSEST))


def idle_caveats(measure: Measure, ranges: Mapping[str, Range]) -> Iterator[str]:
    """For the parameters that appear in nothing that the outcome is computed from."""
    equations = measure.equations(measure.centre)
    trees = [*expressions_of(equations), *equations.states.values(), *equations.history.values(), *equations.horizon]
    trees += [node for control in equations.controls.values() for node in settings_of(control)]
    trees += [node for decision in equations.decisions.values() for node in decision[:2]]
    trees += [node for e in equations.events.values() for node in (*e.at, e.every, e.start, e.stop) if node]
    trees += [resolve_alone(equations, text, overall=False) for text in _control_expressions(measure)]
    used = {name for tree in trees for name in names_in(tree)}
    if idle := [
        f"'{name}'" for name, own in ranges.items() if not used & dependents(own.elements, equations.parameters)
    ]:
        yield f"the outcome does not depend on {', '.join(idle)}; any effect in the table is chance"


def _control_expressions(measure: Measure) -> list[str]:
    if isinstance(measure, OptimalCost) or not hasattr(measure.controls, "items"):
        return []
    given = (entry for _, own in measure.controls.items() for entry in (own if is_sequence(own) else [own]))
    return [entry for entry in given if isinstance(entry, str)]
