"""A cohort from dated events, on two workers of 3 GB, beside one DuckDB query on two threads.

python benchmarks/building.py [EVENTS]
"""

import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import duckdb
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
from measure import publish
from meter import Meter, workers

import riskset

EACH, FILE_PEOPLE, CODES = 100, 10_000, 20_000
NAMES = pa.array([f"{'EIKN'[j % 4]}{j // 4 % 100:02}.{j // 400}" for j in range(CODES)])
FLAGS = {f"has_{j}": f"K{j:02}" for j in range(8)}
RULES = {
    "index": {"codes": ["E11*", "E12*"]},
    "outcomes": {"stroke": {"codes": ["I63.9", "I64.9"]}, "death": {"column": "death"}},
    "history": 365,
    "follow_up": 3650,
    "covariates": {name: {"codes": [f"{prefix}*"]} for name, prefix in FLAGS.items()}
    | {"test": {"codes": ["N00.0"], "value": "mean", "window": [-730, 0]}},
}
SPARSE = {"window": [-365, 0], "min_patients": 100}
# The same rules. The second statement adds the sparse codes.
QUERY = f"""
COPY (
  WITH chosen AS MATERIALIZED (
    SELECT * FROM '{{events}}'
    WHERE code[:3] IN ('E11', 'E12', {", ".join(map(repr, FLAGS.values()))})
       OR code IN ('I63.9', 'I64.9', 'N00.0')
  ), entered AS (
    SELECT subject_id, start, "end", death, age, min(time) AS index
    FROM '{{people}}' JOIN chosen USING (subject_id)
    WHERE code[:3] IN ('E11', 'E12') AND time >= start GROUP BY ALL
    HAVING index < "end" AND index - start >= 365 AND coalesce(death > index, true)
  ), summed AS (
    SELECT subject_id, age, index, "end", death,
      min(time) FILTER (code IN ('I63.9', 'I64.9')) AS stroke,
      {", ".join(f"bool_or(code[:3] = '{p}' AND time <= index) AS {n}" for n, p in FLAGS.items())},
      avg(numeric_value) FILTER (code = 'N00.0' AND index - time BETWEEN 0 AND 730) AS test
    FROM entered JOIN chosen USING (subject_id) GROUP BY ALL HAVING coalesce(stroke > index, true)
  )
  SELECT subject_id AS id, least(stroke, death, "end", index + 3650) - index AS time,
    CASE index + time::INTEGER WHEN stroke THEN 'stroke' WHEN death THEN 'death'
      ELSE 'censored' END AS status,
    * EXCLUDE (subject_id, "end", death, stroke)
  FROM summed
) TO '{{out}}/cohort.parquet';
"""
CODES_QUERY = """
COPY (
  SELECT id, code FROM (
    SELECT DISTINCT id, code FROM '{out}/cohort.parquet' c JOIN '{events}' e ON id = subject_id
    WHERE index - e.time BETWEEN 0 AND 365
  ) QUALIFY count(*) OVER (PARTITION BY code) >= 100
) TO '{out}/codes.parquet';
"""


def write(folder, people):
    """Each person has 100 events over 25 years, of 20,000 codes with a long tail."""
    shares = np.cumsum(1 / (np.arange(CODES) + 10.0))

    def save(first):
        rng, count = np.random.default_rng(first), EACH * FILE_PEOPLE
        ids, start = first + np.arange(FILE_PEOPLE), 11_000 + rng.integers(1500, size=FILE_PEOPLE)
        end = start + rng.integers(4000, 8000, FILE_PEOPLE)
        days = np.sort(rng.integers(start - 500, end, (EACH, FILE_PEOPLE)).T).ravel()
        code = np.searchsorted(shares, rng.random(count) * shares[-1])

        def dates(values, **gaps):
            return pa.array(values.astype(np.int32), pa.date32(), **gaps)

        own = {"subject_id": ids, "start": dates(start), "end": dates(end)}
        own |= {"death": dates(end, mask=rng.random(ids.size) > 0.2), "age": start % 50 + 30}
        events = {"subject_id": ids.repeat(EACH), "time": dates(days), "code": NAMES.take(code)}
        events["numeric_value"] = pa.array(rng.normal(5, 1, count).round(1), mask=code % 4 != 3)
        for name, columns in ("people", own), ("events", events):
            (folder / name).mkdir(exist_ok=True)
            pq.write_table(
                pa.table(columns), folder / name / f"part-{first // FILE_PEOPLE}.parquet"
            )

    with ThreadPoolExecutor(2) as pool:
        list(pool.map(save, range(0, people, FILE_PEOPLE)))
    return {name: folder / name for name in ("people", "events")}


def peer(source, out, query):
    paths = {name: f"{path}/*.parquet" for name, path in source.items()}
    start = time.perf_counter()
    with duckdb.connect(config={"threads": 2}) as connection:
        connection.execute(query.format(out=out, **paths))
    return time.perf_counter() - start


def check_same(ours, theirs, has_codes):
    names = ["time", "status", "test", *FLAGS]
    found, expected = (
        pd.read_parquet(each).set_index("id").sort_index()[names]
        for each in (ours, theirs / "cohort.parquet")
    )
    pd.testing.assert_frame_equal(found, expected.astype(found.dtypes))
    if has_codes:
        assert len(pd.read_parquet(ours / "_codes")) == len(
            pd.read_parquet(theirs / "codes.parquet")
        )
    return len(found)


def main(events):
    lines = []
    with tempfile.TemporaryDirectory() as scratch, workers(2, "3GB"):
        folder = Path(scratch)
        (folder / "small").mkdir()
        small = write(folder / "small", 14 * FILE_PEOPLE)
        riskset.build_cohort(small, folder / "compiled", **RULES, codes=SPARSE)
        source = write(folder, events // EACH)
        for title, codes, query in (
            ("Nine covariates", None, QUERY),
            ("And every code", SPARSE, QUERY + CODES_QUERY),
        ):
            meters, peers = [], []
            for turn in range(3):
                out = folder / f"out-{len(lines)}-{turn}"
                with Meter(memory=True) as meter:
                    riskset.build_cohort(source, out, **RULES, codes=codes)
                meters.append(meter)
                peers.append(peer(source, folder, query))
            meter, theirs = sorted(meters, key=lambda each: each.seconds)[1], sorted(peers)[1]
            ratio = meter.seconds / theirs
            lines.append(
                [
                    title,
                    f"{check_same(out, folder, codes):,}",
                    f"{meter.seconds:.1f} s",
                    f"{theirs:.1f} s",
                    f"{ratio:.2f}" + " (missed)" * bool(ratio > 2),
                    f"{max(m.worker.bytes for m in meters) / 1e9:.2f} GB",
                ]
            )
    header = ["", "People who enter", "riskset", "DuckDB", "Ratio (2)", "Largest worker"]
    publish("building", header, lines, f"There are {events:,} events of {events // EACH:,} people.")


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 100_000_000)
