import io

import pandas as pd


def test_predict_keeps_the_id_column_of_the_cohort(project, mgus2):
    mgus2.rename(columns={"id": "mrn"}).to_csv(project.folder / "extract.csv", index=False)
    project.set(cohort={"source": "extract.csv", "id": "mrn"})
    assert project.run().status == 0
    (project.folder / "new.csv").write_text("age,sex,MRN\n70,M,007\n50,F,7\n")
    printed = project.command("predict", project.store, "main", project.folder / "new.csv").out
    table = pd.read_csv(io.StringIO(printed), dtype={"mrn": str})
    assert list(table.columns[:2]) == ["profile", "mrn"]
    assert table.mrn.tolist() == ["007", "007", "7", "7"]
    assert table.age.tolist() == [70, 70, 50, 50]
