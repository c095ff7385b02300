"""Design-based criteria and tests, on weighted means, whose every part is known."""

import numpy as np
from numpy.testing import assert_allclose
from scipy.stats import chi2

from riskset.pipelines.inference.criteria import SamplingDesign, fit_criteria

INFORMATION = np.array([[4.0, 1.0, 0.5], [1.0, 3.0, 0.2], [0.5, 0.2, 2.0]])


def test_a_design_without_effect_gives_the_plain_criteria():
    plain = {"lr_statistic": 6, "lr_p": chi2.sf(6, 2), "aic": 26, "bic": 20 + 3 * np.log(50)}
    design = SamplingDesign(7 * INFORMATION, 49 * INFORMATION, weight=7, events=14)
    shift = 14 * np.log(7)
    for found in (
        fit_criteria(-10, -13, 3, 50, slice(1, None)),
        fit_criteria(-70 - shift, -91 - shift, 3, 50, slice(1, None), design),
    ):
        assert_allclose([found[name] for name in plain], list(plain.values()))
    assert np.isnan(fit_criteria(-10, -13, 2.4, 50, None)["lr_p"])


def test_the_test_holds_its_level_and_aic_measures_the_optimism():
    rng, draws = np.random.default_rng(0), 2000
    found, optimism = [], []
    for _ in range(draws):
        # Three means of 0, with unequal weights. The first column is shared within clusters of 4.
        y, v = rng.normal(size=(600, 3)), rng.uniform(0.2, 5, 600)
        y[:, 0] = y[::4, 0].repeat(4)
        mean = v @ y / v.sum()
        scores = (v[:, None] * (y - mean)).reshape(150, 4, 3).sum(axis=1)
        design = SamplingDesign(v.sum() * np.eye(3), scores.T @ scores, v.mean())
        loglik, null = (-v @ ((y - centre) ** 2).sum(axis=1) / 2 for centre in (mean, 0))
        each = fit_criteria(loglik, null, 3, 600, design=design)
        found.append([each["lr_p"] < 0.05, each["aic"] + 2 * loglik / v.mean()])
        # The deviance that new rows are expected to have, less that of these rows.
        optimism.append(600 * mean @ mean + 2 * (loglik - null) / v.mean())
    level, penalty = np.mean(found, axis=0)
    assert abs(level - 0.05) < 3 * np.sqrt(0.05 * 0.95 / draws)
    assert abs(penalty - np.mean(optimism)) < 3 * np.std(optimism) / np.sqrt(draws)
