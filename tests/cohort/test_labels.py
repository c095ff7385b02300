import csv

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from cohort.reading import design_of, patients, rows_of, table_of

import riskset
from riskset.pipelines.cohort.profiles import read_profiles
from riskset.pipelines.cohort.survey import twins_among
from riskset.pipelines.errors import DataError, OptionError, RisksetWarning
from riskset.pipelines.readers.labels import positions

GRADES = ["none", "mild", "moderate", "severe"]


def coded(*labels, name="g"):
    return patients().assign(**{name: np.resize(np.array(labels, object), 60)})


def kept(source, *condition):
    return sorted(set(table_of(source, condition[:1], filters=[condition])[condition[0]]))


@pytest.fixture(params=["memory", "quoted", "excel", "folders"])
def marked(request, tmp_path):
    """Saves a table in a form that tells text from numbers."""

    def save(table, key="g"):
        path = tmp_path / "a.xlsx" if request.param == "excel" else tmp_path / "a"
        if request.param == "quoted":
            table.to_csv(path, index=False, quoting=csv.QUOTE_NONNUMERIC)
        elif request.param == "excel":
            table.to_excel(path, index=False)
        elif request.param == "folders":
            table.to_parquet(path, partition_cols=[key])
        return table if request.param == "memory" else path

    return save


@pytest.mark.filterwarnings("ignore:.*read as a level")
@pytest.mark.parametrize(
    "labels", [["0389", "389"], ["1", "2", "3"], ["1.1", "1.10"], ["EU", "NA"]]
)
def test_marked_text_stays_text(marked, labels):
    source = marked(coded(*labels))
    assert list(design_of(source, "g")) == [f"g[T.{label}]" for label in labels[1:]]
    for label in labels:
        assert rows_of(source, filters=[("g", "==", label)]).n_rows == 60 // len(labels)


def test_status_codes_keep_their_zeros(marked):
    source = marked(coded("0", "0389", "389", name="status"), "status")
    with pytest.warns(RisksetWarning, match="look alike"):
        rows = rows_of(source)
    assert rows.status_counts == {"0": 20, "0389": 20, "389": 20}
    assert [rows.cause_index(cause) for cause in ("0389", "389", 389)] == [1, 2, 2]


def test_a_leading_zero_marks_bare_codes_but_not_a_time(tmp_path):
    table = coded("01", "02", "11").assign(time=lambda t: t.time.map("{:04.0f}".format))
    table.to_csv(path := tmp_path / "a.csv", index=False)
    assert table_of(path).time.tolist() == patients().time.tolist()
    assert kept(path, "g", "==", 1) == ["01"]
    assert kept(path, "g", ">=", 2) == ["02", "11"]
    assert positions(["1", 1, "01"], ["01", "02"]).tolist() == [-1, 0, 0]


def test_na_is_missing_only_where_it_is_bare(tmp_path):
    path = tmp_path / "a.csv"
    path.write_text('"time","status","g","x"\n1,0,"NA",1\n2,1,NA,2\n3,1,"EU",NA\n4,0,"EU",3\n')
    assert table_of(path, ["g", "x"], missing="drop").g.tolist() == ["NA", "EU"]
    coded("NA", "EU").to_csv(path, index=False)
    with pytest.raises(DataError, match=r"missing in 30 rows.*bare NA"):
        rows_of(path, ["g"])
    coded("NA", "EU").to_csv(path, index=False, quoting=csv.QUOTE_ALL)
    with pytest.warns(RisksetWarning, match="read as a level"):
        assert rows_of(path, ["g", "age"]).levels == {"g": ["EU", "NA"]}
    coded("NA", "EU").assign(x=[1, "NA"] * 30).to_csv(path, index=False, quoting=csv.QUOTE_ALL)
    assert rows_of(path, ["g"], missing="drop").n_dropped == 30


def test_folder_keys(tmp_path):
    for key in ("NA", "EU", "__HIVE_DEFAULT_PARTITION__"):
        (folder := tmp_path / "bare" / f"g={key}").mkdir(parents=True)
        patients().to_csv(folder / "a.csv")
    rows = rows_of(tmp_path / "bare", ["g"], missing="drop")
    assert (rows.levels["g"], rows.n_dropped) == (["EU", "NA"], 60)
    table = coded(1, 2, 10).astype({"g": int})
    table.to_parquet(tmp_path / "numbers", partition_cols=["g"])
    table.astype({"g": "category"}).to_parquet(tmp_path / "levels", partition_cols=["g"])
    assert list(design_of(tmp_path / "numbers", "g")) == ["g"]
    assert list(design_of(tmp_path / "levels", "g")) == ["g[T.2]", "g[T.10]"]


@pytest.fixture(params=["dta", "sav"])
def labelled(request, tmp_path):
    def save(table, **labels):
        write = getattr(pytest.importorskip("pyreadstat"), f"write_{request.param}")
        write(table, str(path := tmp_path / f"a.{request.param}"), variable_value_labels=labels)
        return path

    return save


@pytest.mark.filterwarnings("error")
def test_a_labelled_code_answers_to_its_number_and_its_label(labelled):
    table = coded(1, 2, 3, 4).astype({"g": int})
    names = {0: "In remission", 1: "Relapse", 2: "Died"}
    path = labelled(table, status=names, g=dict(enumerate(GRADES, 1)))
    for censored in (0, "0", "in remission"):
        rows = rows_of(path, ["g"], censored=censored)
        assert rows.causes == ["Died", "Relapse"]
    assert rows.cause_index(1) == rows.cause_index("Relapse") == 2
    for value in (3, 2.5, "moderate"):
        assert kept(path, "g", ">=", value) == ["moderate", "severe"]
    assert kept(path, "g", "in", [1, "mild"]) == ["mild", "none"]
    design = design_of(path, "C(g, contr.treatment(2)) + I(g == 4)")
    assert not any("mild" in term for term in design)
    assert design.iloc[:, -1].tolist() == (table.g == 4).tolist()
    profiles = read_profiles({"g": [4, "mild"]}, ["g"], codes=rows.codes)
    assert profiles.g.tolist() == ["severe", "mild"]


def test_partly_labelled_columns(labelled):
    table = coded(1, 2, 3, 9).astype({"g": int}).assign(bmi=np.resize([22.5, 27.1, 999], 60))
    path = labelled(table, g={1: "Never", 2: "Former", 3: "Current"}, bmi={999: "Not measured"})
    with pytest.warns(RisksetWarning, match="without a label.*9"):
        assert rows_of(path, ["g"]).levels["g"] == ["Never", "Former", "Current", "9"]
    with pytest.warns(RisksetWarning, match=r"999 \('Not measured'\)"):
        rows_of(path, ["bmi"])
    rows = rows_of(path, ["bmi"], filters=[("bmi", "!=", "Not measured")])
    assert (rows.n_rows, rows.notes) == (40, [])


def graded(order=GRADES, ordered=True):
    return coded(*GRADES).astype({"g": pd.CategoricalDtype(order, ordered)})


def test_a_declared_order_holds_in_filters_and_through_parquet(tmp_path):
    table = graded()
    table.to_parquet(tmp_path / "one", row_group_size=7)
    (tmp_path / "parts").mkdir()
    for i in range(3):  # No file has all the levels.
        part = table[table.g.isin(GRADES[i : i + 2])]
        part.assign(g=part.g.cat.remove_unused_categories()).to_parquet(tmp_path / "parts" / str(i))
    for source in (table, pa.table(table), tmp_path / "one", tmp_path / "parts"):
        assert rows_of(source, ["g"]).levels["g"] == GRADES
        assert kept(source, "g", ">=", "moderate") == ["moderate", "severe"]
        assert kept(source, "g", "<", "mild") == ["none"]
    numbers = coded(1, 2, 3).astype({"g": pd.CategoricalDtype([3, 1, 2], True)})
    assert kept(numbers, "g", ">=", 1) == [1, 2]


def test_an_order_that_is_not_known_is_not_made_up(tmp_path):
    graded().to_parquet(tmp_path, partition_cols=["g"])
    for source in (tmp_path, graded(ordered=False)):
        with pytest.raises(OptionError, match="needs the order"):
            kept(source, "g", ">=", "moderate")
    with pytest.warns(RisksetWarning, match="levels were sorted"):
        rows_of(tmp_path, ["g"])


@pytest.mark.parametrize(
    "condition",
    [
        ("sex", "!=", 1),
        ("sex", "in", ["M", 2]),
        ("sex", "==", False),
        ("sex", ">", 1),
        ("age", "!=", 50.5),
        ("age", "!=", "050"),
        ("age", "!=", "old"),
        ("g", "!=", "sever"),
        ("g", ">", "sever"),
    ],
)
def test_a_filter_that_can_match_nothing_is_an_error(condition):
    with pytest.raises(OptionError, match=f"filter on `{condition[0]}`"):
        rows_of(graded(), filters=[condition])


@pytest.mark.parametrize("value", [5.7, 0.1, 123456.7, 1 / 3])
def test_float32_compares_as_it_was_written(tmp_path, value):
    table = coded(value / 2, value, value * 2).astype({"g": "float32"}).sort_values("g")
    pq.write_table(pa.table(table), tmp_path / "a.parquet", row_group_size=20)
    for source in (table, table.astype({"g": "Float32"}), tmp_path):
        for how, count in {">=": 40, ">": 20, "<=": 40, "<": 20, "==": 20, "!=": 40}.items():
            assert rows_of(source, filters=[("g", how, value)]).n_rows == count
        if value < 10 and value != 1 / 3:
            assert design_of(source, f"I(g == {value})").sum().item() == 20
            assert read_profiles(source, ["g"]).g[30] == value


def test_which_spellings_are_twins():
    for pair in (["non-smoker", "Non smoker"], ["nonsmoker", "non_smoker"], ["A / B", "A/B"]):
        assert twins_among([*pair, "other"]) == pair
    assert not twins_among(
        ["A+", "A-", "A", "<5", ">5", "1.5", "15", "1-5", "-15", "C1.10", "C11.0"]
    )


def test_groups_and_strata_are_checked_as_terms_are():
    table = coded("Ward A", "Ward\xa0A", "Ward B")
    cohort = riskset.Cohort(table)
    for fit in (
        lambda: riskset.aalen_johansen(cohort, by="g"),
        lambda: riskset.cause_specific_cox(cohort, "age", strata="g"),
        lambda: riskset.fine_gray(cohort, "age", 1, censoring_strata="g"),
    ):
        with pytest.raises(DataError, match="differ only in case"):
            fit()
    assert not riskset.aalen_johansen(riskset.Cohort(table.astype({"g": "category"})), by="g").notes
    with pytest.warns(RisksetWarning, match="kept apart"):
        assert "'AA', 'Aa'" in repr(
            riskset.aalen_johansen(riskset.Cohort(coded("AA", "Aa")), by="g")
        )


@pytest.mark.parametrize("censored", ["Alive", ["In remission", "Emigrated"]])
def test_a_censoring_code_that_no_row_has_warns_at_every_fit(censored):
    cohort = riskset.Cohort(coded("In remission", "Died", name="status"), censored=censored)
    for _ in range(2):
        with pytest.warns(RisksetWarning, match="No row has the `censored` code"):
            assert "No row has the `censored` code" in repr(riskset.aalen_johansen(cohort))
