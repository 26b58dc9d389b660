"""The ways in which an attempt at an optimum can fail."""


class AttemptFailed(Exception):
    """One attempt has failed; another guess or method may succeed."""


class NlpFailed(AttemptFailed):
    """IPOPT stopped without converging."""


class NlpInfeasible(NlpFailed):
    """It reached a point that breaks the constraints and from which they cannot be approached."""


class NlpHopeless(NlpFailed):
    """It was stopped early, because it was diverging or had stalled."""


class NotANumber(NlpFailed):
    """A function or a derivative was NaN or infinite."""


class Unbounded(NlpFailed):
    """The cost improves without limit."""


class TooMuchWork(AttemptFailed):
    """The mesh, or the iterations spent on it, outgrew their budget."""


class NotConverged(AttemptFailed):
    """Refinement did not lead to a policy that passes the check."""


class OnlyLocal(AttemptFailed):
    """A policy that was already at hand costs less than the optimum found."""
