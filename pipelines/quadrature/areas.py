"""The area under a smooth incidence curve, as a weighted sum of its values."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from riskset.kernels.jit import Floats
from riskset.pipelines.inference.intervals import Request, time_lost
from riskset.pipelines.quadrature.profiles import Window

_POINTS, _WEIGHTS = np.polynomial.legendre.leggauss(6)
# Panels end at these shares of a horizon. They are short near it, where a hazard that grows with
# age rises steeply, and shrink toward the start, where a hazard can be infinite.
_EDGES = np.concatenate([4.0 ** np.arange(-8, -2), 2.0 ** np.arange(-4.5, 0, 0.5), [0.6, 0.85]])


class Areas(NamedTuple):
    """The areas over some `spans` of time are the incidence `at` some nodes, times `weights`."""

    at: Floats | Window
    weights: Floats  # (node, time)
    spans: Floats

    @classmethod
    def up_to(cls, times: Floats | Window, knots: Sequence[float] = ()) -> "Areas":
        """From 0, or from the one start of a window. The curve may bend at the `knots`."""
        if isinstance(times, Window):
            found = cls.up_to(np.maximum(times.times[0] - times.start[0], 0.0))
            return found._replace(at=Window(times.start, times.start[:, None] + found.at))
        last = max(times[-1], 1e-100)
        edges = np.unique(
            np.concatenate([[0, last], last * _EDGES, times, np.clip(knots, 0, last)])
        )
        half = np.diff(edges)[:, None] / 2
        nodes = (edges[:-1, None] + half * (_POINTS + 1)).ravel()
        return cls(nodes, (half * _WEIGHTS).reshape(-1, 1) * (nodes[:, None] < times), times)

    def of_slopes(self, slopes: Floats) -> Floats:
        """`slopes` (…, node, parameter) as those of the areas."""
        return self.weights.T @ slopes

    def variables(
        self, cif: Floats, slopes: Floats | None, covariance: Floats | None, request: Request
    ) -> dict[str, Floats]:
        """`time_lost` from `cif` at the nodes, with limits if it has `slopes`."""
        se = None
        if slopes is not None and covariance is not None:
            gradient = self.of_slopes(slopes)
            se = np.sqrt(np.maximum(np.vecdot(gradient @ covariance, gradient), 0.0))
        return time_lost(cif @ self.weights, se, self.spans, request)
