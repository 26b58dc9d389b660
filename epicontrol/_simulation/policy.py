"""A policy: every control as a piecewise polynomial of time, kept within bounds, and the value of each decision."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from epicontrol._model.model import Model
from epicontrol._model.pointwise import Array
from epicontrol._model.schedule import midpoints


@dataclass(frozen=True)
class Policy:
    """`coefficients[piece, power, control]` are for the variable that runs from -1 to 1 over the piece."""

    edges: Array
    coefficients: Array
    lower: Array
    upper: Array
    decisions: Mapping[str, float] = field(default_factory=dict)

    @classmethod
    def constant(cls, model: Model, values: Array, end: float) -> "Policy":
        """Each control at its value while it may act, and off otherwise."""
        edges = model.schedule.edges(end, np.empty(0))
        levels = np.where(model.schedule.is_open(midpoints(edges)), values, model.off)
        return cls(edges, levels[:, None, :], model.lower, model.upper)

    @property
    def end(self) -> float:
        return float(self.edges[-1])

    def piece_at(self, times: Array) -> Array:
        return piece_at(self.edges, times)

    def at(self, times: Array, pieces: Array | None = None) -> Array:
        """One row of controls per time. At a jump it is the value after it, unless `pieces` say otherwise."""
        pieces = self.piece_at(times) if pieces is None else pieces
        left, right = self.edges[pieces], self.edges[pieces + 1]
        powers = ((2 * times - left - right) / (right - left))[:, None] ** np.arange(self.coefficients.shape[1])
        return np.clip(np.einsum("tp,tpc->tc", powers, self.coefficients[pieces]), self.lower, self.upper)

    def slopes(self, times: Array, pieces: Array) -> Array:
        """The derivative in time of the polynomials of these pieces."""
        left, right = self.edges[pieces], self.edges[pieces + 1]
        orders = np.arange(1, self.coefficients.shape[1])
        powers = orders * ((2 * times - left - right) / (right - left))[:, None] ** (orders - 1)
        return np.einsum("tp,tpc->tc", powers, self.coefficients[pieces, 1:]) * (2 / (right - left))[:, None]

    def jumps(self) -> Array:
        """The size of each control's jump at each inner edge."""
        pieces = np.arange(1, len(self.edges) - 1)
        return self.at(self.edges[1:-1], pieces) - self.at(self.edges[1:-1], pieces - 1)

    def to_record(self) -> dict[str, Any]:
        bounds = {
            key: [v if np.isfinite(v) else None for v in getattr(self, key).tolist()] for key in ("lower", "upper")
        }
        decisions = {"decisions": dict(self.decisions)} if self.decisions else {}
        return {"edges": self.edges.tolist(), "coefficients": self.coefficients.tolist(), **bounds, **decisions}

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> "Policy":
        lower = np.array([-np.inf if value is None else value for value in record["lower"]], float)
        upper = np.array([np.inf if value is None else value for value in record["upper"]], float)
        edges, coefficients = (np.array(record[key], float) for key in ("edges", "coefficients"))
        return cls(edges, coefficients, lower, upper, dict(record.get("decisions", {})))


def piece_at(edges: Array, times: Array) -> Array:
    return np.clip(np.searchsorted(edges, times, side="right") - 1, 0, len(edges) - 2)


def fitted(nodes: Array, values: Array) -> Array:
    """The coefficients of the polynomials through `values[piece, node, control]`, at `nodes` in [0, 1]."""
    inverse = np.linalg.inv(np.vander(2 * nodes - 1, increasing=True))
    # Fitting the departure from the first value keeps a constant exactly constant.
    coefficients = np.einsum("pn,knc->kpc", inverse, values - values[:, :1])
    coefficients[:, 0] += values[:, 0]
    return coefficients
