"""The six rows that docs/architecture.md works by hand, taken from that page."""

import io
from fractions import Fraction
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import riskset
from riskset.kernels.risk_sets import AT_RISK, CARRIED
from riskset.kernels.scans import AFTER, BEFORE
from riskset.pipelines.semiparametric.baseline import baseline_of
from riskset.pipelines.semiparametric.hazards import subdistribution_hazard
from riskset.pipelines.semiparametric.likelihood import evaluate
from riskset.pipelines.semiparametric.risk_sets import risk_sets
from riskset.pipelines.semiparametric.weights import weigh

PAGE = (Path(__file__).parents[2] / "docs" / "architecture.md").read_text()
WORKED = PAGE.split("## One scan by hand")[1].split("\n## ")[0]


def numbers(column):
    return np.array([float(Fraction(cell)) for cell in column if cell])


def scanned(block_rows):
    lines = "\n".join(line for line in WORKED.splitlines() if line.startswith("|"))
    page = pd.read_csv(io.StringIO(lines), sep="|", dtype=str, skiprows=[1], nrows=6)
    page = page.rename(columns=str.strip).fillna("").map(str.strip)
    table = pd.DataFrame({"time": numbers(page["T"]), "status": page.Exit, "x": numbers(page.x)})
    cohort = riskset.Cohort(table, censored="censored", block_rows=block_rows)
    none = dict.fromkeys(["strata", "censoring_strata", "cluster", "administrative_end"])
    hazards = subdistribution_hazard(cohort, "x", "event", **none)
    [blocks] = hazards.blocks()
    scan = evaluate(weigh(risk_sets(blocks, hazards.outcomes[0])), blocks.x, np.log([[2.0]]))
    # The engine centres x, which divides every rate by the same number.
    return page, blocks, scan, 2 ** hazards.terms[0].encoder.centre[0]


@pytest.mark.parametrize("block_rows", [1, 3, 6])
def test_the_engine_gives_the_numbers_of_the_page(block_rows):
    page, blocks, scan, scale = scanned(block_rows)
    rates = np.concatenate([each.value[:, 0] for each in scan.rates.gather()])
    assert_allclose(rates * scale, numbers(page.r))
    at_event = page[page.Exit == "event"]
    total = numbers(at_event.A) + numbers(at_event["W(T−)"]) * numbers(at_event.C)
    assert_allclose(total, numbers(at_event["S₀"]))
    assert_allclose(baseline_of(scan, 1).jump / scale, 1 / total)
    assert_allclose(1 / total, numbers(at_event["dΛ"]))
    expected = -np.concatenate(scan.residuals(observed=False).collect())[:, 0]
    assert_allclose(expected, numbers(page.m), atol=5e-4)
    assert f"U = −{-scan.score(blocks.x).item():.3f}" in WORKED


def test_two_blocks_carry_what_the_page_says():
    _, _, scan, scale = scanned(3)
    first, second = scan.rate_carry.gather()
    assert f"a later A of {first[AFTER, 0, AT_RISK, 0] * scale:g}" in WORKED
    assert f"an earlier C of {second[BEFORE, 0, CARRIED, 0] * scale:g}" in WORKED
