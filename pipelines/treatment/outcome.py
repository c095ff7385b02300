"""What cause-specific Cox models add to a doubly robust estimate."""

from typing import Any

import numpy as np

from riskset.kernels.jit import Floats
from riskset.pipelines.cohort.rows import Partition
from riskset.pipelines.execution.deferred import Deferred
from riskset.pipelines.execution.parts import Parts, share
from riskset.pipelines.execution.tasks import active_client
from riskset.pipelines.execution.threads import run_here
from riskset.pipelines.inference.units import Influence
from riskset.pipelines.results.interventions import Interventions
from riskset.pipelines.semiparametric.fits import CoxFit
from riskset.pipelines.semiparametric.prediction.standardized import risks_under, total_slopes
from riskset.pipelines.treatment.estimators import Weighed
from riskset.pipelines.treatment.propensity import Patients

# The model's time lost is a midpoint sum of its risks, with about this many points.
_POINTS = 24
# Beyond these, the model's part in the variance is interpolated between linear predictors.
_MOST_SINGLE_ROWS = 500


class OutcomeModel:
    """The risks and the time lost that `fit` predicts under each arm, at sorted `times`."""

    def __init__(self, fit: CoxFit, arms: Interventions, times: Floats) -> None:
        self.fit, self.model, self.arms = fit, fit._model(), arms
        spans = np.diff(times, prepend=0.0)
        counts = np.ceil(_POINTS * spans / max(times[-1], 1e-300)).astype(int).clip(4)
        widths = np.repeat(spans / counts, counts)
        middles = np.cumsum(widths) - widths / 2
        self.grid, place = np.unique(np.append(times, middles), return_inverse=True)
        # From the risks on the grid to (kind, time).
        self.map = np.zeros((self.grid.size, 2, times.size))
        self.map[place[: times.size], 0, np.arange(times.size)] = 1
        np.add.at(self.map[:, 1], place[times.size :], widths[:, None] * (middles[:, None] < times))

    def predicted(self, partitions: Deferred[Partition]) -> Parts[Floats]:
        """(row, arm, result). Past the model's last event, its risks stay as they are."""
        if len(partitions.fused()[0]) == 1 and not active_client():  # Each arm takes a thread.
            [rows], arms = partitions.collect(), self.arms
            calls = [
                (rows, self.model, arms._replace(values=[v]), self.grid, True) for v in arms.values
            ]
            return Parts([_mapped(np.hstack(run_here(risks_under, calls)), self.map)])
        risks = partitions.then(risks_under, share(self.model), self.arms, self.grid, True)
        return risks.then(_mapped, self.map).keep()

    def influences(
        self,
        partitions: Deferred[Partition],
        rows: Parts[Patients],
        weights: Parts[Weighed],
        n: int,
    ) -> list[Influence]:
        """Of the estimates, through this model's coefficients and baselines."""
        total = rows.sum(_tilted, weights)
        each = [partitions.then(_with_share, rows, weights, arm) for arm in range(2)]
        tables, direct = total_slopes(self.model, each, self.arms, self.grid, n > _MOST_SINGLE_ROWS)
        direct = _mapped(direct.T, self.map).reshape(direct.shape[1], -1).T
        mapped = [_mapped(table.reshape(len(table), -1), self.map) / total for table in tables]
        return self.fit._linearised(self.model).influences(mapped, direct / total)[0]


def _mapped(risks: Floats, to_results: Floats) -> Floats:
    by_cause = risks.reshape(len(risks), 2, -1, len(to_results))
    found: Any = np.tensordot(by_cause, to_results, 1).swapaxes(2, 3)
    return found.reshape(len(risks), 2, -1)


def _tilted(rows: Patients, own: Weighed) -> float:
    return float(rows.weight @ own.tilt)


def _with_share(partition: Partition, rows: Patients, own: Weighed, arm: int) -> Partition:
    """Weighted by how much each row's prediction counts in this arm's estimate."""
    return partition._replace(weight=rows.weight * (own.tilt - (rows.treated == arm) * own.weight))
