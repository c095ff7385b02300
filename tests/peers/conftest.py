import numpy as np
import pytest


@pytest.fixture
def untied(melanoma):
    """The melanoma cohort without tied times, on which the peers' conventions for ties differ.

    d <- read.csv("tests/data/melanoma.csv")
    d$time <- d$time + seq_len(nrow(d)) / 1000
    d$family <- (seq_len(nrow(d)) - 1) %% 50
    """
    row = np.arange(len(melanoma))
    return melanoma.assign(time=melanoma.time + (row + 1) / 1000, family=row % 50)
