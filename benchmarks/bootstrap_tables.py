"""Tables 3 and 4 of the fastcmprsk paper: standard errors and coverage with 100 terms."""

import sys
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from measure import publish

import riskset
from riskset.pipelines.execution.threads import as_task

TRUTH = np.array([0.4, -0.4, 0.0])
FORMULA = " + ".join(f"x{j + 1}" for j in range(100))
# By rows: the empirical, bootstrap and asymptotic errors of three terms, and the first's coverage.
PAPER = {
    1000: ((0.06, 0.10, 0.09), (0.10, 0.11, 0.11), (0.07, 0.08, 0.07), (1.00,), (0.93,)),
    2000: ((0.05, 0.05, 0.06), (0.05, 0.06, 0.06), (0.04, 0.05, 0.05), (0.98,), (0.90,)),
    3000: ((0.04, 0.04, 0.04), (0.04, 0.04, 0.04), (0.03, 0.04, 0.04), (0.95,), (0.93,)),
    4000: ((0.03, 0.03, 0.03), (0.03, 0.04, 0.04), (0.03, 0.03, 0.03), (0.95,), (0.95,)),
}


def one_run(rows, seed):
    with as_task():
        cohort = riskset.Cohort(riskset.simulate(rows, terms=100, seed=seed))
        fit = riskset.fine_gray(
            cohort, FORMULA, 1, bootstrap=100, resampling="multinomial", seed=seed
        )
    return [fit.dataset[name].values[0, :3] for name in ("coef", "coef_se_bootstrap", "coef_se")]


def main(runs):
    lines = []
    with ProcessPoolExecutor() as pool:
        for rows, paper in PAPER.items():
            coef, *errors = np.swapaxes(list(pool.map(one_run, [rows] * runs, range(runs))), 0, 1)
            cover = [[np.mean(np.abs(coef - TRUTH)[:, 0] < 1.959964 * se[:, 0])] for se in errors]
            ours = [coef.std(axis=0, ddof=1), *np.mean(errors, axis=1), *cover]
            for who, cells, digits in ((f"{rows:,}, riskset", ours, 3), ("paper", paper, 2)):
                lines.append([who, *(", ".join(f"{v:.{digits}f}" for v in cell) for cell in cells)])
    header = [
        "Rows",
        "Empirical SE",
        "Bootstrap SE",
        "Sandwich SE",
        "Bootstrap cover",
        "Sandwich cover",
    ]
    footer = (
        f"With {runs} runs, an empirical SE has a relative error of {(2 * runs) ** -0.5:.0%}, "
        f"and a coverage near 0.9 an error of {0.3 / runs**0.5:.2f}. The paper made 100 runs."
    )
    publish("bootstrap", header, lines, footer)


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 100)
