"""Allowed sequences that follow a policy, or random levels, as closely as the rules let them."""

import numpy as np

from epicontrol._control.levels.ladders import Ladders
from epicontrol._model.pointwise import Array
from epicontrol._model.schedule import midpoints
from epicontrol._simulation.policy import Policy

_PROBES = 12  # random sequences, of short stays to long, that show how the model behaves
_BIASES = np.linspace(-1, 1, 41) ** 3  # of a control's range, added before rounding: a cap needs more than the mean


def roundings(ladders: Ladders, policy: Policy) -> Array:
    """Allowed sequences that follow a policy, a stronger one or a weaker one. The plain rounding is first."""
    biases = _BIASES[np.argsort(np.abs(_BIASES), kind="stable"), None]
    targets = (policy.at(midpoints(each.edges))[:, each.place] + biases * np.ptp(each.levels) for each in ladders)
    return ladders.allowed(np.hstack([ladder.rounded(own) for ladder, own in zip(ladders, targets)]))


def probes(ladders: Ladders) -> Array:
    """The lowest levels, the highest, and random ones."""
    rng, found = np.random.default_rng(0), []
    for ladder in ladders:
        ends = np.tile(ladder.levels[[0, -1], None], ladder.periods)
        stays = np.geomspace(1, ladder.periods / 2 + 1, _PROBES).astype(int)
        blocks = [rng.choice(ladder.levels, ladder.periods).repeat(stay)[: ladder.periods] for stay in stays]
        found.append(ladder.rounded(np.vstack([ends, *blocks])))
    return np.hstack(found)
