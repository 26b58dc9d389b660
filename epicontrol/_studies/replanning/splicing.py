"""Cutting policies, moving them in time and joining them."""

from dataclasses import replace

import numpy as np

from epicontrol._model.pointwise import Array
from epicontrol._model.schedule import merged, midpoints
from epicontrol._simulation.policy import Policy, fitted


def on_edges(policy: Policy, edges: Array) -> Policy:
    """The same polynomials on edges that include its own. Past its end, each control keeps its last value."""
    nodes = np.linspace(0, 1, policy.coefficients.shape[1])
    times = np.minimum(edges[:-1, None] + np.diff(edges)[:, None] * nodes, policy.end)
    unbounded = replace(policy, lower=np.array(-np.inf), upper=np.array(np.inf))
    values = unbounded.at(times.ravel(), policy.piece_at(midpoints(edges)).repeat(len(nodes)))
    return replace(policy, edges=edges, coefficients=fitted(nodes, values.reshape(*times.shape, -1)))


def between(policy: Policy, start: float, end: float) -> Policy:
    """That part of a policy, with its time counted from `start`."""
    edges = merged(policy.edges - start, end - start)
    return replace(on_edges(policy, edges + start), edges=edges)


def joined(first: Policy | None, second: Policy, end: float) -> Policy:
    """One after the other, with the bounds of the first. `end` is given, since a sum of lengths is rounded."""
    if first is None:
        return second
    order = max(each.coefficients.shape[1] for each in (first, second))
    parts = [np.pad(p.coefficients, ((0, 0), (0, order - p.coefficients.shape[1]), (0, 0))) for p in (first, second)]
    edges = np.concatenate([first.edges, first.end + second.edges[1:-1], [end]])
    return replace(first, edges=edges, coefficients=np.concatenate(parts))
