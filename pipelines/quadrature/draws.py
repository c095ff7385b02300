"""Incidence under every posterior draw, integrated first and only then summarised."""

import uuid
from typing import Any, NamedTuple

import numpy as np

from riskset.kernels.families import WEIBULL
from riskset.kernels.jit import Floats
from riskset.kernels.lobatto import Incidence
from riskset.pipelines.execution.farm import Batch, farm
from riskset.pipelines.execution.parts import Parts
from riskset.pipelines.execution.threads import as_task
from riskset.pipelines.inference.intervals import Request, around, band_variables, transformed
from riskset.pipelines.quadrature.areas import Areas
from riskset.pipelines.quadrature.profiles import Window, incidence_at

# Far below the Monte Carlo error of any summary.
_RTOL = 1e-5
# Values of the incidence that are held at once, and that make one task.
_TILE, _TASK = 2**17, 2**22
_DRAWS_PER_JOB = 250


class Draws(NamedTuple):
    """Weibull draws: `coef` is (cause, term, draw), and `shape` is (cause, draw)."""

    coef: Floats
    shape: Floats

    def profiles_in(self, values: int, times: Floats | Window) -> int:
        """How many profiles give about so many `values` of the incidence."""
        return max(1, values // (self.shape.size * times.size))

    def incidence(self, x: Floats, times: Floats | Window) -> Incidence:
        """For `encoded` profiles, with (profile, draw) as the last axes."""
        log_rate = x[:, :-1] @ self.coef + x[:, -1:]
        codes = [WEIBULL] * len(self.shape)
        return incidence_at(codes, log_rate, self.shape[:, None], times, _RTOL, -2)

    def tiles(self, count: int, times: Floats | Window) -> list[slice]:
        """`count` profiles, in stretches that fit the cache."""
        size = self.profiles_in(_TILE, times)
        return [slice(start, start + size) for start in range(0, count, size)]

    def batch_size(self, times: Floats | Window) -> int:
        """The profiles that make one task."""
        return self.profiles_in(_TASK, times)


def summary(name: str, values: Floats, level: float) -> dict[str, Floats]:
    """The mean, standard deviation and equal-tailed limits over the last axis of `values`."""
    count = values.shape[-1]
    # A vectorised sort is several times quicker than the selection in `np.quantile`.
    ordered = np.sort(values)
    ranks = (count - 1) * np.array([0.5 - level / 2, 0.5 + level / 2])
    below, above = (ordered[..., end(ranks).astype(int)] for end in (np.floor, np.ceil))
    lower, upper = np.moveaxis(below + (above - below) * (ranks % 1), -1, 0)
    mean = values.mean(-1)
    ordered -= mean[..., None]
    se = np.sqrt(np.vecdot(ordered, ordered) / max(count - 1, 1))
    return {name: mean, f"{name}_se": se, f"{name}_lower": lower, f"{name}_upper": upper}


def predict_batch(
    x: Floats, draws: Draws, times: Floats | Window, request: Request
) -> dict[str, Floats]:
    """The cube's variables for some `encoded` profiles."""
    tiles = []
    for some in draws.tiles(len(x), times):
        own = Window(*(each[some] for each in times)) if isinstance(times, Window) else times
        tiles.append(_summaries(draws.incidence(x[some], own), request))
        if request.time_lost:
            tiles[-1] |= _time_lost(x[some], draws, own, request)
    return {name: np.concatenate([tile[name] for tile in tiles]) for name in tiles[0]}


def _time_lost(
    x: Floats, draws: Draws, times: Floats | Window, request: Request
) -> dict[str, Floats]:
    each = []
    for i in range(len(x)):  # The nodes are many, so one profile fills the cache.
        own = Window(*(field[[i]] for field in times)) if isinstance(times, Window) else times
        areas = Areas.up_to(own)
        each.append(areas.of_slopes(draws.incidence(x[[i]], areas.at).cif[:, :, 0]))
    if request.uncertainty == "none":
        return {"time_lost": np.mean(each, axis=-1)}
    return summary("time_lost", np.array(each), request.level)


def _summaries(found: Incidence, request: Request) -> dict[str, Floats]:
    cif, unadjusted, free = (np.moveaxis(x, -2, 0) for x in (found.cif, *found[2:]))
    values = {"cif_unadjusted": unadjusted.mean(-1)}
    if request.uncertainty == "none":
        return values | {"cif": cif.mean(-1), "event_free": free.mean(-1)}
    values |= summary("cif", cif, request.level) | summary("event_free", free, request.level)
    if request.band is not None:
        lower, upper = _band(cif, values["cif"], request)
        band = np.minimum(lower, values["cif_lower"]), np.maximum(upper, values["cif_upper"])
        values |= band_variables(band, request)
    return values


def _band(cif: Floats, mean: Floats, request: Request) -> tuple[Floats, Floats]:
    """Limits about `mean` that hold a share `level` of the drawn curves whole (equation 14)."""
    scaled, centre = (
        transformed(x.clip(1e-300, 1 - 1e-15), request.transform) for x in (cif, mean)
    )
    away = np.abs(scaled - centre[..., None])
    spread = np.sqrt(np.mean(away**2, axis=-1))
    furthest = (away / np.maximum(spread, 1e-12)[..., None])[..., request.band, :].max(-2)
    critical = np.quantile(furthest, request.level, axis=-1)
    return around(mean, critical[..., None] * spread, request.transform)


def lazy_cube(x: Any, draws: Draws, times: Floats) -> Any:
    """The Dask array (draw, profile, cause, time) for `encoded` profiles, which may be lazy too."""
    import dask.array as da
    from dask.delayed import delayed

    token = uuid.uuid4().hex
    rows = da.asarray(x).rechunk((draws.profiles_in(_TASK // 2, times), -1))
    causes, count = draws.shape.shape
    return da.blockwise(
        _cube_chunk,
        "dpkt",
        rows,
        "pj",
        delayed(_Integrator(draws, times), name=f"draws-{token}", traverse=False),
        None,
        new_axes={"d": count, "k": causes, "t": times.size},
        concatenate=True,
        name=f"cif-draws-{token}",
        meta=np.empty((0, 0, 0, 0)),
    )


class _Integrator:
    """The draws as a plain object, which Dask sends once and does not look into."""

    def __init__(self, draws: Draws, times: Floats) -> None:
        self.draws = draws
        self.times = times


def _cube_chunk(x: Floats, job: _Integrator) -> Floats:
    causes, count = job.draws.shape.shape
    grid, order = np.unique(job.times, return_inverse=True)
    cube = np.empty((count, len(x), causes, order.size))
    with as_task():
        for some in job.draws.tiles(len(x), grid):
            cube[:, some] = job.draws.incidence(x[some], grid).cif[:, order].transpose(3, 2, 0, 1)
    return cube


def cohort_averages(profiles: Parts[Any], draws: Draws, times: Floats, stage: str) -> Floats:
    """The weighted means of `cif` and of 1 − S_k under each draw: (2, cause, time, draw)."""
    weight, nbytes = profiles.sum(_sizes)
    jobs = [
        (Draws(*(each[..., start : start + _DRAWS_PER_JOB] for each in draws)), times)
        for start in range(0, draws.shape.shape[1], _DRAWS_PER_JOB)
    ]
    batches = farm(_job, profiles, jobs, nbytes=nbytes, stage=stage)
    return np.concatenate([batch["sums"] for batch in batches], axis=-1) / weight


def _sizes(profiles: tuple[Floats, Floats]) -> tuple[float, int]:
    return profiles[1].sum(), profiles[0].nbytes


def _job(profiles: Parts[Any], job: tuple[Draws, Floats]) -> Batch:
    return {"sums": profiles.sum(_weighted_sums, *job)}


def _weighted_sums(profiles: tuple[Floats, Floats], draws: Draws, times: Floats) -> Floats:
    x, weight = profiles
    causes, count = draws.shape.shape
    sums = np.zeros((2, causes, times.size, count))
    for some in draws.tiles(len(x), times):
        found = draws.incidence(x[some], times)
        sums += weight[some] @ found.cif, weight[some] @ found.unadjusted
    return sums
