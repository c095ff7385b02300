"""What is planted in a cohort reaches no file of a controlled export."""

import itertools
import json
import re
import zipfile
from base64 import b64decode

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import riskset
from riskset.flows.cli.main import invoke
from riskset.flows.report.page import Report
from riskset.pipelines.tables.control import Control
from riskset.pipelines.tables.table import Table

SECRETS = [
    "Zanzibar",
    "Quokka",
    "MRN77",
    "987654",
    "987,654",
    "9.877e",
    "Lightning",
    "XQ99",
    "4321.98",
]
FORMULA = "region + ns(lab, df=2) + flag + scarce + C(ward, levels=['a', 'b', 'Quokka'])"


@pytest.fixture(scope="module")
def table():
    rng, n = np.random.default_rng(3), 1203
    table = pd.DataFrame(
        {
            "id": [f"MRN77{i:04}" for i in range(n)],
            "time": rng.exponential(500, n).round(3) + 0.0007,
            "status": rng.choice(["alive", "stroke", "death"], n),
            "region": rng.choice(["north", "south", "east"], n),
            "ward": rng.choice(["a", "b"], n),
            "lab": rng.normal(50, 10, n).round(3),
            "flag": rng.integers(2, size=n),
            "scarce": (np.arange(n) % 300 == 7) * 1,
        }
    )
    table.loc[:2, ["region", "status"]] = [
        ["Zanzibar", each] for each in ("stroke", "death", "alive")
    ]
    table.loc[3:8, ["ward", "status"]] = [["Quokka", each] for each in ("stroke", "death") * 3]
    table.loc[9, ["lab", "time"]] = 987654.0, 4321.987
    table.loc[10:11, "status"] = "Lightning"
    return table


@pytest.fixture(scope="module")
def store(tmp_path_factory, table):
    folder = tmp_path_factory.mktemp("release")
    table.to_parquet(folder / "cohort.parquet")
    codes = pd.DataFrame(
        {"id": [*table.id[:400], *table.id[3:9]], "code": ["I10"] * 400 + ["XQ99"] * 6}
    )
    codes.to_parquet(folder / "codes.parquet")
    profiles = [{"id": "MRN770001", "region": r, "flag": 1} for r in ("north", "Zanzibar")]
    small = {"model": "fine_gray", "formula": "region + flag", "cause": "stroke"}
    analyses = {
        "patients": {
            "model": "describe",
            "columns": ["region", "ward", "lab", "flag", "scarce"],
            "by": "flag",
        },
        "by_region": {"model": "describe", "columns": ["lab", "ward"], "by": "region"},
        "curves": {"model": "aalen_johansen", "by": "region"},
        "ratios": {"model": "fine_gray", "formula": FORMULA, "cause": "stroke"},
        "listed": small | {"profiles": profiles, "standardize": {"by": "region"}},
        "everyone": small | {"profiles": "cohort", "periods": {"flag": [200]}},
        "rates": {"model": "cause_specific_cox", "formula": "region * flag"},
        "lasso": {
            "model": "fine_gray_path",
            "formula": "codes()",
            "cause": "stroke",
            "lambdas": [1e-5],
        },
        "rare": {"model": "fine_gray", "formula": "flag", "cause": "Lightning"},
        "effect": {"model": "treatment_effect", "treatment": "flag", "propensity": "ward"},
        "scores": {"model": "score", "risk": "listed", "cause": "stroke", "by": "region"},
    }
    config = {
        "cohort": {
            "source": "cohort.parquet",
            "codes": "codes.parquet",
            "censored": "alive",
            "id": "id",
        },
        "store": "runs",
        "times": [1, 300, 600],
        "analyses": analyses,
        "dask": {"workers": 0},
    }
    (folder / "config.yaml").write_text(json.dumps(config))
    assert invoke(["run", str(folder / "config.yaml"), "--no-prefect", "--quiet"]) == 0
    return folder / "runs"


@pytest.fixture(scope="module")
def out(store):
    assert invoke(["export", str(store), str(store.parent / "out"), "--min-count", "8"]) == 0
    return store.parent / "out"


@pytest.fixture(scope="module")
def report(store):
    return Report(riskset.open_run(store), control=Control(8, 5))


def text_of(path):
    """All that a file says. The page holds every figure as SVG, whose text is plain."""
    if path.suffix in (".docx", ".xlsx"):
        with zipfile.ZipFile(path) as package:
            return " ".join(
                package.read(name).decode(errors="replace") for name in package.namelist()
            )
    text = path.read_text("utf-8")
    images = [b64decode(own).decode() for own in re.findall(r'base64,([^"]+)', text)]
    labels = [label for image in images for label in re.findall(r">([^<]+)</text>", image)]
    return " ".join([re.sub(r'base64,[^"]+', "", text), *labels])


def frames(report, name):
    parts = (part for own, part in report.parts() if own == name)
    return [part.to_frame() for part in parts if isinstance(part, Table)]


def test_nothing_that_was_planted_is_in_any_file(out, store, table):
    files = [path for path in out.iterdir() if path.suffix not in (".png", ".pdf")]
    page, private = text_of(out / "report.html"), text_of(next(store.glob("*/report.html")))
    assert page.count("<figcaption>") == len(list(out.glob("*.png"))) >= 4
    assert "could not be shown" not in page + private
    assert all(secret in private for secret in ("Zanzibar", "Quokka", "Lightning", "XQ99"))
    extremes = [
        f"{table.lab.min():.3f}",
        *(f"{time:.3f}"[:-1] for time in table.time if time > 100),
    ]
    for path in files:
        text = text_of(path)
        assert not [secret for secret in (*SECRETS, str(store.parent)) if secret in text], path.name
        assert not set(extremes) & set(re.findall(r"\d+\.\d+", text)), path.name
    assert (
        "I10" in page
        and "north" in page
        and "Rare levels of region" in text_of(out / "withheld.csv")
    )


def test_counts_are_rounded_and_shares_follow_them(report, table):
    [frame] = frames(report, "patients")
    whole, *groups = (int(re.sub(r"\D", "", name.partition("N =")[2])) for name in list(frame)[:3])
    assert whole == sum(groups) and groups == [
        5 * round(n / 5) for n in table.flag.value_counts().sort_index()
    ]
    cells = frame.loc["  north"][:3].str.extract(r"(\d+) \((.+)\)").astype(float)
    assert (cells[0] % 5 == 0).all() and cells[0].iloc[0] == cells[0][1:].sum()
    assert frame.loc["scarce"].iloc[0] == "[withheld]"
    [ratios] = frames(report, "ratios")
    assert "scarce" not in ratios.index and ratios.loc["region", "p"] == "[withheld]"
    counts = ratios[["Patients", "Events"]].stack().str.replace(",", "")
    assert (counts[counts.str.isdigit()].astype(int) % 5 == 0).all()


def test_each_step_of_a_curve_has_enough_events(report, table):
    steps = frames(report, "curves")[1]
    heading = pd.Series(steps.index).where(~steps.index.str.startswith(" ")).ffill().values
    assert len(set(heading)) == 6
    for name, own in steps[steps["Events so far"] != ""].groupby(
        heading[steps["Events so far"] != ""]
    ):
        cause, region = name.replace("region=", "").split(", ")
        times = table.time[(table.status == cause) & (table.region == region)].sort_values()
        true = np.searchsorted(times, own.index.astype(float), "right")
        assert (
            np.diff(true, prepend=0).min()
            >= 8
            <= np.diff(own["Events so far"].astype(int), prepend=0).min()
        )


def test_thin_horizons_rare_profiles_and_patients_are_left_out(report):
    _, risks, averages = frames(report, "listed")
    assert len(risks) == 1 and risks.iloc[0, 0] == "[withheld]" and "(" in risks.iloc[0, 1]
    assert "north" in " ".join(averages.index)
    assert len(frames(report, "everyone")) == 1 and not frames(report, "rare")
    for name in "effect", "scores":
        [own] = frames(report, name)
        assert set(own.iloc[:, 0]) <= {"", "[withheld]"} and "(" in own.iloc[1, 1]


def possible(released, total, control):
    """The values that the first withheld count may have, for one who knows the rules' limits."""
    near = [
        [n for n in range(int(v) - 9, int(v) + 10) if control.rounded(n) == v]
        for v in released[~np.isnan(released)]
    ]
    sums = {sum(each) for each in itertools.product(*near)}
    if np.isnan(released).sum() > 1:
        return range(control.least)
    return {n for n in range(control.least) for rest in sums if control.rounded(n + rest) == total}


@given(
    st.integers(0, 7),
    st.lists(st.integers(8, 60), min_size=1, max_size=3),
    st.sampled_from([3, 5, 10]),
)
def test_a_withheld_count_cannot_be_worked_out(small, others, step):
    control, counts = Control(8, step), np.array([small, *others], float)
    released = control.parts(counts)
    found = possible(released, control.rounded(counts.sum()), control)
    assert np.isnan(released[0]) and small in found and len(found) >= 3


def test_a_folder_is_never_reused_and_rounding_needs_a_minimum(store, out, tmp_path):
    assert invoke(["export", str(store), str(out), "--min-count", "8"]) == 2
    assert (
        invoke(["export", str(store), str(tmp_path / "a"), "--min-count", "8", "--round-to", "1"])
        == 2
    )
    assert invoke(["export", str(store), str(tmp_path / "a"), "--round-to", "5"]) == 2
    assert not list(tmp_path.iterdir())
