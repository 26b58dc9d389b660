"""A search for the non-negative zeros of a vector field.

An equilibrium lies on a face of the orthant that the flow cannot leave. Each such face is searched on its own,
by Newton's method in logarithms, which can neither go negative nor fall back to a smaller face's equilibrium.
"""

from itertools import combinations

import numpy as np

from epicontrol._analysis.field import Field
from epicontrol._model.pointwise import Array

# Faces double with each strain or patch, so only this many are searched, each from this many random starts.
_MOST_FACES, _STARTS = 64, 24
# Between so many pairs of roots, further starts lie at these shares of the way.
_MOST_PAIRS, _SHARES = 6, (0.03, 0.1, 0.3, 0.5, 0.7, 0.9)
# Decades of a state's size. Half of the starts may have rare classes, as endemic states do; half have none.
_WIDE_DECADES, _NARROW_DECADES = (-5, 0.5), (-1.5, 0.5)
# The share of its size at which an empty state starts, since zero has no logarithm.
_TRACE = 1e-9
# The flow is followed to these multiples of the horizon. It only supplies starts, so a loose tolerance will do.
_HORIZONS, _FLOW_TOLERANCE = (0, 1, 10, 100), 1e-5
# Roots this close, relatively, are one: a double root is found only to about the square root of the residual.
_SAME_ROOT = 1e-5
# A state, or a difference of two, below this share of its size is rounding.
_ZERO = 1e-11
# A state that falls at this many points, spread over these decades of the sizes, is taken always to fall.
_PROBES, _PROBE_DECADES = 64, (-7, 3)
# Whether a rate is zero hardly depends on the point, so a few of them tell.
_FEEDING_PROBES = 4
# Enough to cross the decades of the starts in limited steps, and then converge even at a double root.
_ITERATIONS = 80
# The longest step in a logarithm. The linearisation says little further off, and the exponential would overflow.
_LONGEST_STEP = 2
# Outside these multiples of its size, an iterate is on its way to a smaller face or to infinity.
_VANISHED, _DIVERGED = 1e-14, 1e12
# A residual this small beside the flows behind it is rounding.
_CONVERGED = 1e-12
# Singular values below this share of the largest belong to a continuum of roots, along which no step is taken.
_SINGULAR = 1e-13


def find_roots(field: Field, hints: list[Array]) -> list[Array]:
    """The distinct zeros found. `hints` are states from which to start as well."""
    rng, found = np.random.default_rng(0), list[Array]()
    for face in _faces(field):
        starts = field.sizes * 10 ** rng.uniform(*_WIDE_DECADES, (_STARTS, len(face)))
        starts[::2] = field.sizes * 10 ** rng.uniform(*_NARROW_DECADES, starts[::2].shape)
        signed = np.where(field.model.positive, 1, rng.choice([-1, 1], starts.shape))
        starts = np.vstack([*(np.maximum(hint, _TRACE * field.sizes) for hint in hints), starts * signed]) * face
        if not field.rates(starts).any():
            starts = starts[-2:]  # every point of this face is at rest, so only the totals are left to meet
        # Where the flow goes from here is often near an equilibrium, even one that it only circles.
        times = field.model.schedule.horizon * np.array(_HORIZONS)
        course = field.follow(np.abs(starts[-2]), times, face, _FLOW_TOLERANCE)
        if course is not None:
            starts = np.vstack([starts, np.maximum(course[1:], _TRACE * field.sizes) * face])
        found = _with_roots_from(field, face, starts, found)
        found = _with_roots_from(field, face, _between(field, face, found), found)
    return found


def _with_roots_from(field: Field, face: Array, starts: Array, known: list[Array]) -> list[Array]:
    found = list(known)
    for root in _newton(field, face, np.where(field.counters, field.x0, starts)) if len(starts) else ():
        is_sound = (root >= 0)[~field.counters].all() and not field.rates(root)[0][~face & ~field.counters].any()
        if is_sound and not any(is_same(field, root, other) for other in found):
            found.append(root)
    return found


def _between(field: Field, face: Array, roots: list[Array]) -> Array:
    """Starts on the lines between a face's roots. A saddle lies between two stable states, and its basin is small."""
    own = [root for root in roots if not root[~face & ~field.counters].any()]
    pairs = [pair for pair in combinations(own, 2) if (pair[0] + pair[1] != 0)[face].all()][:_MOST_PAIRS]
    return np.reshape([one + share * (other - one) for one, other in pairs for share in _SHARES], (-1, len(face)))


def is_same(field: Field, one: Array, other: Array) -> bool:
    return bool((np.abs(one - other) <= _SAME_ROOT * np.abs(one) + _ZERO * field.sizes)[~field.counters].all())


def _faces(field: Field) -> list[Array]:
    """The sets of states that can be above zero together at rest, smallest first, and the set of all."""
    factors = 10 ** np.random.default_rng(0).uniform(*_PROBE_DECADES, (_PROBES, len(field.x0)))
    points, signed = field.sizes * factors, ~field.model.positive & ~field.counters
    few = points[:_FEEDING_PROBES]

    def settled(face: Array) -> Array:
        while (fed := (np.nan_to_num(field.rates(few * face)) != 0).any(axis=0) & ~face & ~field.counters).any():
            face = face | fed
        # A state that only ever falls is zero at rest, unless something feeds it.
        while (
            doomed := (field.rates(points * face) < 0).all(axis=0) & face & ~signed & ~_is_fed(field, points[0] * face)
        ).any():
            face = face & ~doomed
        return face

    faces = [settled(signed)]
    known = {faces[0].tobytes()}
    for face in faces:
        for state in np.flatnonzero(~face & ~field.counters) if len(faces) < _MOST_FACES else ():
            larger = settled(face | (np.arange(len(face)) == state))
            if larger.tobytes() not in known:
                known.add(larger.tobytes())
                faces.append(larger)
    whole = settled(~field.counters)
    return faces[:_MOST_FACES] + [whole] * (not any((face == whole).all() for face in faces[:_MOST_FACES]))


def _is_fed(field: Field, point: Array) -> Array:
    return np.diag(field.rates(point * (1 - np.eye(len(point))))) > 0


def _newton(field: Field, face: Array, x: Array) -> list[Array]:
    """Gauss-Newton from each row of `x`, on the rates per head and the conserved totals."""
    logged, roots = field.model.positive[face], []
    for _ in range(_ITERATIONS):
        with np.errstate(all="ignore"):
            residuals, slopes = _scaled_system(field, face, x)
        alive = np.isfinite(residuals).all(axis=1) & np.isfinite(slopes).all(axis=(1, 2))
        alive &= (np.abs(x) < _DIVERGED * field.sizes).all(axis=1)
        alive &= (x > _VANISHED * field.sizes)[:, face][:, logged].all(axis=1)
        done = alive & (np.abs(residuals).max(axis=1, initial=0) < _CONVERGED)
        roots += [np.where(~field.model.positive & (np.abs(root) < _ZERO * field.sizes), 0.0, root) for root in x[done]]
        x, residuals, slopes = (part[alive & ~done] for part in (x, residuals, slopes))
        if not len(x) or not face.any():
            break
        steps = -(np.linalg.pinv(slopes, rcond=_SINGULAR) @ residuals[..., None])[..., 0]
        steps = np.where(logged, steps.clip(-_LONGEST_STEP, _LONGEST_STEP), steps)
        x[:, face] = np.where(logged, x[:, face] * np.exp(steps * logged), x[:, face] + steps * field.sizes[face])
    return roots


def _scaled_system(field: Field, face: Array, x: Array) -> tuple[Array, Array]:
    """Residuals relative to the turnover behind them, and their derivatives in the search's coordinates."""
    rates, jacobians = field.linearised(x)
    logged = field.model.positive[face]
    stretch = np.where(logged, x[:, face], field.sizes[face])[:, None, :]
    rates, slopes = rates[:, face], jacobians[:, face][:, :, face] * stretch
    turnover = np.abs(slopes).sum(axis=2) + np.abs(rates)
    slopes = slopes - np.eye(face.sum()) * (rates * logged)[:, None, :]
    laws = field.laws
    residuals = np.hstack([rates, (x - field.x0) @ laws.T])
    sizes = np.hstack([turnover, (np.abs(x) + np.abs(field.x0)) @ np.abs(laws.T)])
    sizes = np.where(sizes > 0, sizes, 1.0)
    return residuals / sizes, np.concatenate([slopes, laws[:, face] * stretch], axis=1) / sizes[..., None]
