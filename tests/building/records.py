"""Random dated records, the same people in each form of source, and a builder that walks them."""

import numpy as np
import pandas as pd

CODES = {"E11.1": 11, "E11.9": 12, "I63": 21, "I21": 22, "LDL": 31, "K50": 41, "Z00": 42}
EPOCH = np.datetime64("2001-01-01")


def draw_records(count, seed, span=40):
    """Few days, so that events often share one and fall on the ends of windows."""
    rng = np.random.default_rng(seed)
    ids = rng.permutation(10 * count)[:count] - count
    start = rng.integers(0, span // 3, count)
    end = start + rng.integers(0, span, count)
    death = np.where(rng.random(count) < 0.3, end, np.nan)
    people = pd.DataFrame({"subject_id": ids, "start": start, "end": end, "death": death})
    size = 9 * count
    events = pd.DataFrame(
        {
            "subject_id": rng.choice(ids, size),
            "time": rng.integers(-5, span + 5, size),
            "code": rng.choice(list(CODES), size, p=[0.1, 0.15, 0.04, 0.04, 0.37, 0.15, 0.15]),
            "numeric_value": np.where(rng.random(size) < 0.8, rng.integers(1, 9, size), np.nan),
        }
    )
    last = events.subject_id.map(people.set_index("subject_id").death)
    return people, events[~(events.time > last)].reset_index(drop=True)


def walked(people, events, *, index, outcomes, history=0, washout=None, follow_up=None, **more):
    """The cohort and its (id, code) pairs, by the rules as they are written, a person at a time."""
    rows, pairs, by_person = [], [], dict(list(events.groupby("subject_id")))
    for person in people.to_dict("records"):
        own = by_person.get(person["subject_id"], events[:0]).to_dict("records")

        def chosen(choice, person=person, own=own):
            if "column" in choice:
                day = person[choice["column"]]
                return [] if np.isnan(day) else [{"time": day}]
            return [each for each in own if any(fits(each["code"], c) for c in choice["codes"])]

        end = min(person["end"], np.inf if more.get("end") is None else more["end"])
        day = min((e["time"] for e in chosen(index) if e["time"] >= person["start"]), default=end)
        if day >= end or day - person["start"] < history:
            continue
        days = {name: [e["time"] - day for e in chosen(each)] for name, each in outcomes.items()}
        first = -np.inf if washout is None else -washout
        if any(first <= each <= 0 for listed in days.values() for each in listed):
            continue
        time, status = min(end - day, follow_up or np.inf), "censored"
        for name in reversed(outcomes):
            if (own_day := min((each for each in days[name] if each > 0), default=np.inf)) <= time:
                time, status = own_day, name
        row = {"id": person["subject_id"], "time": time, "status": status}
        for name, each in more.get("covariates", {}).items():
            low, high = each.get("window", (-np.inf, 0))
            inside = [e for e in chosen(each) if low <= e["time"] - day <= high]
            row[name] = summed(inside, each.get("value", "any"), day)
        rows.append(row)
        if codes := more.get("codes"):
            low, high = codes["window"]
            pairs += {(row["id"], e["code"]) for e in own if low <= e["time"] - day <= high}
    pairs = pd.DataFrame(pairs, columns=["id", "code"])
    least = (more.get("codes") or {}).get("min_patients", 1)
    return pd.DataFrame(rows), pairs[pairs.code.map(pairs.code.value_counts()) >= least]


def fits(code, pattern):
    return code.startswith(pattern[:-1]) if pattern.endswith("*") else code == pattern


def summed(events, how, day):
    if how in ("any", "count"):
        return len(events) if how == "count" else int(bool(events))
    if how == "days_since":
        return day - max((each["time"] for each in events), default=np.nan)
    events = [each for each in events if not np.isnan(each["numeric_value"])]
    if how == "last":
        events = [each for each in events if each["time"] == max(e["time"] for e in events)]
    values = [each["numeric_value"] for each in events] or [np.nan]
    return {"min": min, "max": max}.get(how, np.mean)(values)


def dates(days):
    return EPOCH + pd.to_timedelta(days, "D")


def as_omop(people, events, folder):
    folder.mkdir()
    person = {"person_id": people.subject_id}
    born = {"year_of_birth": 1950, "month_of_birth": 3, "day_of_birth": np.nan}
    period = {f"observation_period_{name}_date": dates(people[name]) for name in ("start", "end")}
    tables = {
        "PERSON": pd.DataFrame(person | born | {"gender_concept_id": 8532}),
        "observation_period": pd.DataFrame(person | period),
        "death": pd.DataFrame(person | {"death_date": dates(people.death)}).dropna(),
        "concept_ancestor": pd.DataFrame(
            {"ancestor_concept_id": [10, 10, 20], "descendant_concept_id": [11, 12, 21]}
        ),
    }
    homes = {
        "measurement": ("measurement", "measurement_date", ["LDL"]),
        "drug_exposure": ("drug", "drug_exposure_start_date", ["Z00"]),
        "procedure_occurrence": ("procedure", "procedure_date", ["K50"]),
        "condition_occurrence": ("condition", "condition_start_date", list(CODES)[:4]),
    }
    for name, (stem, date, codes) in homes.items():
        own = events[events.code.isin(codes)]
        tables[name] = pd.DataFrame(
            {
                "person_id": own.subject_id,
                f"{stem}_concept_id": own.code.map(CODES),
                f"{stem}_source_value": own.code,
                date: dates(own.time),
                "value_as_number": own.numeric_value,
            }
        )
    for name, table in tables.items():
        table.to_csv(folder / f"{name}.csv", index=False)
    return folder


def as_meds(people, events, folder, shards=3):
    """A record on a person's first and last day stands for the period of observation."""
    marks = {"start": "REGISTERED", "end": "SEEN", "death": "MEDS_DEATH"}
    period = people.set_index("subject_id").loc[events.subject_id]
    inside = events[events.time.between(period.start.values, period.end.values)]
    added = [people.assign(time=people[name], code=code) for name, code in marks.items()]
    added.append(people.assign(time=-18_000, code="MEDS_BIRTH"))
    table = pd.concat([inside, *added])[events.columns].dropna(subset="time")
    table = pd.concat([table, people[["subject_id"]].assign(code="SEX//F")], ignore_index=True)
    table["time"] = dates(table.time) + pd.Timedelta(hours=13)
    (folder / "data" / "train").mkdir(parents=True)
    (folder / "metadata").mkdir()
    table[["code"]].drop_duplicates().to_parquet(folder / "metadata" / "codes.parquet")
    for i in range(shards):
        table.iloc[i::shards].to_parquet(folder / "data" / "train" / f"{i}.parquet", index=False)
    return folder


def read(out):
    return pd.read_parquet(out).sort_values("id", ignore_index=True)


def pairs_of(table):
    return sorted(zip(table["id"], table.code.astype(str), strict=True))
