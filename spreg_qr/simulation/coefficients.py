"""The coefficients of a simulated panel, as functions of the quantile."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from spreg_qr._types import Array
from spreg_qr.inputs.arguments import read_number
from spreg_qr.simulation.laws import Curve

Coefficient = float | Curve


@dataclass(frozen=True, eq=False)
class Coefficients:
    """What a quantile regression on a simulated panel should find."""

    beta: tuple[Coefficient, ...]
    rho: Coefficient
    lam: float
    error_quantile: Curve
    hetero_x: float
    beta_yend: tuple[Coefficient, ...] = ()
    gamma: Coefficient | None = None
    delta: Coefficient | None = None

    @property
    def is_dynamic(self) -> bool:
        return self.gamma is not None or self.delta is not None

    @property
    def slopes(self) -> list[tuple[str, str, Coefficient]]:
        """The name, option and value of each slope, in the order of ``betas``."""
        lags = (("y(t-1)", "gamma", self.gamma), ("W_y(t-1)", "delta", self.delta))
        return [
            *((f"x{j}", "beta", b) for j, b in enumerate(self.beta, 1)),
            *((f"yend{j}", "beta_yend", b) for j, b in enumerate(self.beta_yend, 1)),
            *((name, option, b) for name, option, b in lags if b is not None),
        ]

    @property
    def vary(self) -> bool:
        values = (self.rho, *(value for _, _, value in self.slopes))
        return bool(self.hetero_x) or any(map(callable, values))

    def rho_at(self, ranks: Array) -> Array:
        return _evaluate("rho", self.rho, ranks)

    def beta_at(self, ranks: Array) -> Array:
        """Return one array of slopes for each regressor."""
        slopes = np.stack([_evaluate(name, b, ranks) for _, name, b in self.slopes])
        if self.hetero_x:
            slopes[0] += self.hetero_x * self.error_quantile(ranks)
        return slopes

    def mean_dynamics(self) -> tuple[float, ...]:
        """Return rho, gamma and delta, each averaged over the quantiles."""
        ranks = np.linspace(0.005, 0.995, 100)
        named = {"rho": self.rho, "gamma": self.gamma, "delta": self.delta}
        values = [_evaluate(k, v or 0.0, ranks) for k, v in named.items()]
        return tuple(float(value.mean()) for value in values)


def read_coefficient(name: str, value: Any) -> Coefficient:
    return value if callable(value) else read_number(name, value)


def read_slopes(name: str, value: Any) -> tuple[Coefficient, ...]:
    if isinstance(value, np.ndarray):
        value = value.ravel().tolist()
    values = value if isinstance(value, list | tuple) else [value]
    if not values:
        raise ValueError(f"{name} is empty. Give one coefficient for each regressor.")
    return tuple(read_coefficient(f"Each {name}", entry) for entry in values)


def _evaluate(name: str, coefficient: Coefficient, ranks: Array) -> Array:
    if not callable(coefficient):
        return np.full(ranks.shape, coefficient)
    try:
        values = np.asarray(coefficient(ranks.copy()), dtype=float)
    except (TypeError, ValueError):
        # Functions written with math or with if take one number at a time.
        values = np.vectorize(coefficient, otypes=[float])(ranks)
    if values.shape not in ((), ranks.shape) or not np.isfinite(values).all():
        raise ValueError(
            f"{name} must return one finite number for each tau in (0, 1). For several "
            "regressors, give it as a list with a function or a number for each."
        )
    return np.broadcast_to(values, ranks.shape)
