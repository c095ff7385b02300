"""Gray's score and its covariance (equations 5 to 7 of docs/methods/aalen-johansen.md)."""

from typing import NamedTuple

import numpy as np

from riskset.kernels.jit import Floats, Integers, kernel


class Exits(NamedTuple):
    """A row for each group at each of its distinct times, sorted by time."""

    time: Floats
    group: Integers
    events: Floats  # of the cause under test
    competing: Floats
    censored: Floats
    free: Floats  # the group's event-free survival after this time
    incidence: Floats  # and its incidence of the cause


@kernel
def gray_score(exits: Exits, sizes: Floats) -> tuple[Floats, Floats]:
    """Each group's observed less expected events, and half of their covariance: add its transpose.

    An event time costs groups², because each product with A = diag(h) − hhᵀ/Σh is written out.
    """
    groups, rows = sizes.size, exits.time.size
    at_risk, h = sizes.copy(), sizes.copy()
    free, before, incidence = np.ones(groups), np.ones(groups), np.zeros(groups)
    score, past = np.zeros(groups), np.zeros(groups)
    half, q = np.zeros((groups, groups)), np.zeros((groups, groups))
    own, cross = np.zeros(groups), np.zeros(groups)
    pooled, start, alive = 0.0, 0, groups
    while start < rows and alive > 1:
        stop, events = start, 0.0
        while stop < rows and exits.time[stop] == exits.time[start]:
            events += exits.events[stop]
            score[exits.group[stop]] += exits.events[stop]
            free[exits.group[stop]] = exits.free[stop]
            stop += 1
        if events > 0:
            total, exposed = 0.0, 0.0
            for g in range(groups):
                total += h[g]
                exposed += h[g] * (1.0 - incidence[g])
            hazard = events / (total * (1.0 - pooled))
            pooled += events / total
            for g in range(groups):
                score[g] -= events * h[g] * (1.0 - incidence[g]) / exposed
                noise, reach = 0.0, 0.0
                if h[g] > 0:
                    ties = 1.0 - (events - 1.0) / (total * before[g] - 1.0) if events > 1 else 1.0
                    noise = ties * events / (total * h[g])
                    reach = 1.0 - (1.0 - pooled) / free[g] if free[g] > 0 else 1.0
                own[g] = (noise + hazard * hazard * past[g]) / 2
                cross[g] = noise * reach + hazard * past[g]
                past[g] += noise * reach * reach
            _add_event_time(h, total, hazard, own, cross, q, half)
        for i in range(start, stop):
            g, competing = exits.group[i], exits.competing[i]
            if competing > 0 and free[g] > 0:
                ties = 1.0 - (competing - 1.0) / (at_risk[g] - 1.0) if competing > 1 else 1.0
                past[g] += ties * competing * ((1.0 - pooled) / (h[g] * free[g])) ** 2
            at_risk[g] -= exits.events[i] + competing + exits.censored[i]
            before[g], incidence[g] = free[g], exits.incidence[i]
            h[g] = at_risk[g] / free[g] if at_risk[g] > 0 else 0.0
            alive -= at_risk[g] <= 0
        start = stop
    return score, half


@kernel
def _add_event_time(
    h: Floats, total: float, hazard: float, own: Floats, cross: Floats, q: Floats, half: Floats
) -> None:
    """half += A·(hazard·q + diag(own)·A), and then q += diag(cross)·A."""
    mean = np.zeros(h.size)
    for i in range(h.size):
        share = h[i] / total
        mean[i] += share * own[i] * h[i]
        for j in range(h.size):
            mean[j] += share * (hazard * q[i, j] - own[i] * share * h[j])
    for i in range(h.size):
        share = h[i] / total
        for j in range(h.size):
            half[i, j] += h[i] * (hazard * q[i, j] - own[i] * share * h[j] - mean[j])
            q[i, j] -= cross[i] * share * h[j]
        half[i, i] += h[i] * own[i] * h[i]
        q[i, i] += cross[i] * h[i]
