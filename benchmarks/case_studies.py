"""The four case studies of the casebase paper (Bhatnagar et al.), beside its published figures.

    python benchmarks/case_studies.py FOLDER [STUDY ...]

FOLDER holds these tables, which come from R's casebase and survival. The first three are not
shipped, and tests/data has the last.

    erspc.csv.gz        time, status, arm (control or screening)
    bmtcrr.csv          time, status, sex, disease, phase, source, age
    support.csv.gz      d.time, death, and the covariates without the scores sps and aps
    stanford_heart.csv  time, status, transplant_day
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd

import riskset


def show(title, table):
    print(f"\n{title}\n{pd.DataFrame(table).to_string(float_format='{:.4g}'.format)}", flush=True)


def interval(row):
    return f"{row.hazard_ratio:.2f} ({row.lower:.2f}, {row.upper:.2f})"


def erspc(folder):
    cohort = riskset.Cohort(folder / "erspc.csv.gz")
    paper = {
        "arm": ("0.79 (0.67, 0.94)", 6056),
        "time + arm": ("0.80 (0.67, 0.95)", 5821),
        "log(time) + arm": ("0.81 (0.68, 0.96)", 5807),
        "bs(time, df=3) + arm": ("0.79 (0.66, 0.94)", 5795),
    }
    fits = {formula: riskset.case_base(cohort, formula) for formula in paper}
    rows = {
        formula: {
            "hazard ratio": interval(fit.summary().loc[1, "arm[T.screening]"]),
            "paper": paper[formula][0],
            "AIC": round(fit.dataset.aic.item()),
            "paper's AIC": paper[formula][1],
        }
        for formula, fit in fits.items()
    }
    show("ERSPC: screening against control", pd.DataFrame(rows).T)
    test = fits["bs(time, df=3) + arm"].likelihood_ratio_test(fits["arm"])
    print(f"Spline against exponential: {test.statistic:.0f} on {test.df:.0f} df (paper: 267 on 3)")
    fit = riskset.case_base(cohort, "bs(time, df=3) * arm")
    ratios = fit.hazard_ratio({"arm": "screening"}, {"arm": "control"}, np.arange(2, 13))
    table = ratios.squeeze(drop=True).drop_vars("hazard_ratio_se").to_dataframe()
    show("By year (paper: apparent from year 7; 25 to 60% lower in years 8 to 12)", table)


def bone_marrow(folder):
    cohort = riskset.Cohort(folder / "bmtcrr.csv")
    terms = "sex + disease + phase + source + age"
    fit = riskset.case_base(cohort, f"time + {terms}")
    paper = {
        "sex[T.M]": "0.74 (0.43, 1.30)",
        "disease[T.AML]": "0.52 (0.29, 0.94)",
        "phase[T.CR2]": "1.20 (0.48, 3.00)",
        "phase[T.CR3]": "1.59 (0.41, 6.17)",
        "phase[T.Relapse]": "4.09 (1.90, 8.81)",
        "source[T.PB]": "1.70 (0.55, 5.23)",
        "age": "(0.97, 1.02)",
    }
    found = {term: interval(fit.summary().loc[1, term]) for term in paper}
    show("Bone marrow: hazard ratios of relapse", {"riskset": found, "paper": paper})
    woman = {"sex": "F", "age": 35, "phase": "Relapse", "source": "PB", "disease": ["ALL", "AML"]}
    fits = {"case-base": fit, "Fine-Gray": riskset.fine_gray(cohort, terms, 1)}
    risks = {name: f.predict(woman, [60]).cif.sel(cause=1).values[:, 0] for name, f in fits.items()}
    title = "Relapse by 60 months (paper: about 5 points apart for ALL, and close for AML)"
    show(title, pd.DataFrame(risks, woman["disease"]))


def support(folder):
    # A blank race is a level in the paper's data.
    table = pd.read_csv(folder / "support.csv.gz").fillna({"race": "unrecorded"})
    cohort = riskset.Cohort(table, time="d.time", status="death")
    # The disease's class is a coarser form of its group, so an unpenalised fit cannot have both.
    terms = " + ".join(c for c in cohort.columns if c not in ("d.time", "death", "dzclass"))
    train, test = cohort.split(0.05)
    path = {"select": "cv", "folds": 5, "lambdas": 25}
    fits = {
        "Cox": riskset.cause_specific_cox(train, terms),
        "lasso Cox": riskset.cox_path(train, terms, **path),
        "lasso case-base": riskset.case_base(
            train, f"log(d.time) + {terms}", ratio=10, method="path", **path
        ),
    }
    coef = pd.DataFrame({name: fit.summary().coef.loc[1] for name, fit in fits.items()}).dropna()
    chosen = coef.iloc[:, 1:] != 0
    both = coef[chosen.all(axis=1)]
    show("SUPPORT: terms that both lassos keep (paper: similar, and shrunk)", both)
    print(f"Kept of {len(coef)}: {chosen.sum().to_dict()}, both {len(both)}")
    fits["Kaplan-Meier"] = riskset.aalen_johansen(train)
    brier = riskset.score(test, fits, 1, [30, 180, 365, 730, 1095]).dataset.brier
    show("Brier score (paper: minimal differences, all below Kaplan-Meier)", brier.to_pandas())


def stanford(folder):
    cohort = riskset.Cohort(folder / "stanford_heart.csv")
    paper = {"exposed": 827, "exposed + time": 791, "exposed * time": 790}
    fits = {f: riskset.case_base(cohort, f, exposure="transplant_day") for f in paper}
    found = {formula: fit.dataset.aic.item() for formula, fit in fits.items()}
    show("Stanford: AIC", {"riskset": found, "paper": paper})
    risks = fits["exposed * time"].predict({"exposed": [0, 1]}, [100, 425]).cif[:, 0]
    show("Death, never exposed (0) and exposed throughout (1)", risks.to_pandas())


STUDIES = {study.__name__: study for study in (erspc, bone_marrow, support, stanford)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folder", type=Path)
    parser.add_argument("studies", nargs="*", help=f"of {', '.join(STUDIES)}; all by default")
    arguments = parser.parse_args()
    if unknown := set(arguments.studies) - set(STUDIES):
        parser.error(f"no such study: {', '.join(unknown)}")
    for name in arguments.studies or STUDIES:
        STUDIES[name](arguments.folder)
