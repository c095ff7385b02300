"""What sets one model's results apart from another's."""

from typing import NamedTuple


class Traits(NamedTuple):
    """The defaults are those of a regression of every cause, on one row a patient."""

    start_stop: bool = False
    """It takes several rows for one patient."""
    one_cause: bool = False
    """It gives one cause's risk alone, so there is no event-free survival."""
    needs_profiles: bool = True
    """Without profiles there is nothing to predict."""
    observed_curves: bool = False
    """The fit is a curve for each group of patients, and its profiles name groups."""
    intervals_need_rows: bool = False
    """Influence-function intervals of its risks take passes over the fitted rows."""
    scores: bool = False
    """It judges the risks in its option `risk`, and gives none."""
    effects: bool = False
    """It gives averages over the cohort at its option `times`, and no risks for profiles."""

    describes: bool = False
    """It describes the patients as they were recorded, and gives no risks."""

    @property
    def predicts(self) -> bool:
        """Whether it has risks for profiles."""
        return not (self.scores or self.effects or self.describes)
