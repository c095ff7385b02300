from pathlib import Path

import numpy as np
import pandas as pd
import pytest


@pytest.fixture
def stanford():
    table = pd.read_csv(Path(__file__).parents[1] / "data" / "stanford_heart.csv")
    return table.assign(id=np.arange(len(table)))


@pytest.fixture
def weibull():
    """Cohorts whose causes have the hazards 0.6·t^0.5·exp(0.5x) and 0.21·t^-0.3·exp(-0.4x)."""

    def draw(n, seed=0):
        random = np.random.default_rng(seed)
        x = random.normal(size=n)
        first = (random.exponential(size=n) / (0.4 * np.exp(0.5 * x))) ** (1 / 1.5)
        second = (random.exponential(size=n) / (0.3 * np.exp(-0.4 * x))) ** (1 / 0.7)
        times = np.stack([random.uniform(0, 4, n), first, second])
        outcome = {"time": times.min(axis=0), "status": times.argmin(axis=0)}
        arm = random.choice(["a", "b"], n)
        return pd.DataFrame({**outcome, "x": x, "arm": arm, "id": np.arange(n)})

    return draw
