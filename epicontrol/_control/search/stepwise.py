"""The last way to an optimum: with the controls held over even steps, which leaves them no room to chatter."""

from dataclasses import replace

from epicontrol._control.failures import AttemptFailed, NlpFailed
from epicontrol._control.preparation.guesses import Guess
from epicontrol._control.preparation.reformulation import reformulated
from epicontrol._control.preparation.scan import Scan
from epicontrol._control.refinement.estimate import estimate
from epicontrol._control.refinement.method import CoarseCollocation
from epicontrol._control.refinement.trust_region import TrustRegion
from epicontrol._control.search.starts import confirmed
from epicontrol._control.settings import Settings
from epicontrol._control.transcription.initial_mesh import initial_mesh
from epicontrol._control.transcription.iterate import Iterate
from epicontrol._control.verification.check import Optimum, SearchCheck
from epicontrol._problem.equations import Equations
from epicontrol._problem.parser import number
from epicontrol._simulation.run import Run

_STEPS = 40  # over the horizon: about weekly in a year
_ROUNDS_TO_FREE = 2  # of the trust region. An optimum that the steps came close to is within one
_FAR = 10  # times the cost of the best guess


class Stepwise:
    """It is tried at most once."""

    def __init__(self, equations: Equations, scan: Scan, settings: Settings) -> None:
        self._equations, self._scan, self._settings = equations, scan, settings
        self._results: list[Optimum | None] = [None] if scan.model.lags else []  # its collocation takes no delays

    def optimum(self, guess: Run) -> Optimum | None:
        if not self._results:
            try:
                self._results.append(_by_steps(self._equations, self._scan, self._settings, guess))
            except AttemptFailed:
                self._results.append(None)
        return self._results[0]

    def is_best_hope(self, failure: AttemptFailed, guess: Run) -> bool:
        """After IPOPT has gone astray: whether this finds the optimum itself, or one far beyond any guess."""
        if not isinstance(failure, NlpFailed) or (optimum := self.optimum(guess)) is None:
            return False
        return not optimum.notes or abs(optimum.run.objective) > _FAR * abs(self._scan.best.objective)


def _by_steps(equations: Equations, scan: Scan, settings: Settings, guess: Run) -> Optimum:
    """The optimum itself if it lies near that of the steps, and else the latter, with a note that says so."""
    step = scan.model.schedule.horizon / _STEPS
    controls = {name: c._replace(hold=c.hold or number(step)) for name, c in equations.controls.items()}
    held = TrustRegion(scan.for_model(reformulated(replace(equations, controls=controls))), settings)
    settings.report("approaching the optimum by small moves, with the controls in steps")
    coarse = held.coarse_optimum(Guess(guess))
    scan.offers.append((coarse.objective, coarse.policy()))
    if controls == equations.controls:
        return confirmed(held, held.scan, settings, [coarse.verified()])[0]
    free = TrustRegion(scan, settings)
    released = _released(free, coarse.iterate)
    try:
        optimum = CoarseCollocation(free, free.settled(released, _ROUNDS_TO_FREE)).verified()
        return confirmed(free, scan, settings, [optimum])[0]
    except AttemptFailed as failure:
        settings.report(f"{failure}; keeping the steps")
    optimum = confirmed(held, held.scan, settings, [coarse.verified()])[0]
    return _marked(optimum, step, float(estimate(free.hamiltonian, released).gap.sum()))


def _released(free: TrustRegion, iterate: Iterate) -> Iterate:
    """The same curves, on a mesh that leaves the controls free."""
    run = free.scan.rough_run(iterate.policy())
    mesh = initial_mesh(free.kernels.system, run, iterate.mesh.degree, iterate.mesh.edges)
    return replace(iterate.resampled(mesh), scales=free.scan.scales)


def _marked(optimum: Optimum, step: float, residual: float) -> Optimum:
    own, steps = optimum.check, f"policies that hold each value for {step:.6g}"
    conditions = f"the minimum principle holds among {steps}, but not among all policies"
    note = (
        f"this policy is optimal only among {steps}. A finer one costs less, perhaps far less, but no finest one "
        "could be verified; give the controls the `hold` that suits your question"
    )
    check = SearchCheck(own.cost_error, own.constraint_violation, own.optimality + residual, conditions)
    return optimum._replace(check=check, notes=(note,))
