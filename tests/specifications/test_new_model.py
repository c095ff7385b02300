"""The least that a new model must supply, and what it then gets."""

import numpy as np
import pytest
from matplotlib import pyplot

import riskset
from riskset.pipelines.cohort.selection import select_rows
from riskset.pipelines.errors import OptionError, check_count
from riskset.pipelines.models.specification import Specification
from riskset.pipelines.results.fit import describe
from riskset.pipelines.results.variables import VARIABLES, Variable, labelled


class RatesFit(riskset.Fit):
    _title = "Constant rates"

    def _risks(self, profiles, times, request):
        rate = self.dataset.rate.values[:, None]
        cif = rate / rate.sum() * -np.expm1(-rate.sum() * times)
        return {"cif": np.tile(cif, (len(profiles), 1, 1))}


def rates(cohort, *, added=0):
    rows = select_rows(cohort, [])
    rate = (np.array(rows.events) + added) / rows.sum(lambda partition: partition.time.sum())
    dataset = labelled({"rate": rate}, cause=rows.causes)
    return RatesFit(describe(dataset, RatesFit.model, rows, follow_up=[0, rows.max_time]), cohort)


def specified(**variables):
    return Specification(
        fit=RatesFit,
        check=lambda given: check_count("added", given.added),
        methods=lambda given, data: ["Each cause's rate was taken as constant."],
        variables=variables,
    )(rates)


def test_a_small_model_is_checked_refitted_and_drawn(mgus2, request):
    model = specified(rate=Variable(("cause",), "Events per unit of time"))
    request.addfinalizer(lambda: VARIABLES.pop("rate"))
    cohort = riskset.Cohort(mgus2, censored="censored")
    with pytest.raises(OptionError, match="`added`"):
        model(cohort, added=-1)
    women = mgus2[mgus2.sex == "F"]
    fit = model(cohort, added=2).refit(riskset.Cohort(women, censored="censored"))
    total = ((women.status != "censored").sum() + 2 * 2) / women.time.sum()
    time, drawn = RatesFit(fit.dataset).plot("event_free").lines[0].get_data()
    pyplot.close("all")
    assert time[-1] == women.time.max()
    np.testing.assert_allclose(drawn, np.exp(-total * time))


def test_a_model_cannot_give_a_known_variable_another_meaning():
    with pytest.raises(ValueError, match="`coef` is declared already"):
        specified(coef=Variable(("cause",), "Something else"))
