"""The tests, in a fit's dataset, that effects are the same in all their periods."""

import numpy as np
import xarray as xr

from riskset.pipelines.design.periods import Periods
from riskset.pipelines.inference.wald import wald_test
from riskset.pipelines.results.variables import labelled

_PARTS = ("periods_statistic", "periods_df", "periods_p")


def with_period_tests(dataset: xr.Dataset, *estimates: xr.DataArray) -> xr.Dataset:
    """`dataset` with the tests, if it has periods. The `estimates` are as for `wald_test`."""
    contrasts = Periods.stored_in(dataset).contrasts(list(dataset.term.values))
    if not contrasts:
        return dataset
    by_cause = [[e.isel(cause=k).values for e in estimates] for k in range(dataset.sizes["cause"])]
    found = np.array([[wald_test(c, *own) for c in contrasts.values()] for own in by_cause])
    tests = dict(zip(_PARTS, np.moveaxis(found, -1, 0), strict=True))
    return dataset.assign(labelled(tests, varying=list(contrasts)))


def period_lines(dataset: xr.Dataset) -> list[str]:
    """The tests in words."""
    if "periods_p" not in dataset:
        return []
    tests = dataset[list(_PARTS)].to_dataframe(["cause", "varying"]).dropna()
    return [
        f"Cause {cause}: Wald test of one effect of {key} in all periods {statistic:.2f} on "
        f"{df:.0f} df, p = {p:.3g}"
        for (cause, key), statistic, df, p in tests.itertuples()
    ]
