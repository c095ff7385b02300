"""Draw the manual's pictures again: `python tests/docs/write_pictures.py`, from the root."""

import contextlib
import io
import tempfile
from pathlib import Path

from matplotlib import pyplot
from pages import ROOT, blocks

import riskset

IMAGES = ROOT / "docs" / "images"


def main(folder):
    (folder / "data").symlink_to(ROOT / "data")
    made = {}
    with contextlib.chdir(folder), contextlib.redirect_stdout(io.StringIO()):
        for block in blocks("docs/tutorial.md"):
            if block.language == "python":
                exec(block.text, made)
    made["axes"].figure.savefig(IMAGES / "incidence.png", dpi=90)

    source = {name: ROOT / "data" / "nafld" / f"{name}.parquet" for name in ("people", "events")}
    outcomes = {"stroke": {"codes": ["stroke"]}, "death": {"column": "death"}}
    built = riskset.build_cohort(
        source, folder / "built", index={"codes": ["diabetes"]}, outcomes=outcomes, history=365
    )
    figure = pyplot.figure(figsize=(10.5, 6.4), layout="constrained")
    axes = [each.add_subplot() for each in figure.subfigures(2, 2).flat]
    made["rates"].plot(ax=axes[0])
    made["rates"].plot("spline", cause="recurrence", ax=axes[1])
    made["stepped"].plot("periods", ax=axes[2], labels={"time": "Days", "pgr": "receptors"})
    riskset.plot(built, "attrition", ax=axes[3])
    figure.savefig(IMAGES / "plots.png", dpi=85)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
