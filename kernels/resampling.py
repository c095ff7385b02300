"""Bootstrap counts as pure functions of a unit's key and a replicate's stream."""

import numpy as np

from riskset.kernels.hashing import mix, uniform
from riskset.kernels.jit import Floats, Integers, Keys, kernel

_MOST = 20  # P(Poisson(1) > 20) is below the resolution of a draw.


@kernel
def poisson_counts(units: Keys, copies: Integers, streams: Keys, rate: float) -> Floats:
    """Poisson(`rate`) counts (unit, replicate), summed over each unit's independent `copies`."""
    below = np.empty(_MOST)
    mass = total = np.exp(-rate)
    for k in range(_MOST):
        below[k] = total
        mass *= rate / (k + 1)
        total += mass
    b0, b1, b2, b3, b4 = below[:5]
    out = np.zeros((units.size, streams.size))
    for i in range(units.size):
        key = units[i]
        for _ in range(copies[i]):
            rare = 0  # Larger counts have a loop of their own, so that this one is vectorised.
            for b in range(streams.size):
                u = uniform(key, streams[b])
                out[i, b] += (u > b0) + (u > b1) + (u > b2) + (u > b3)
                rare += u > b4
            for b in range(streams.size if rare else 0):
                u, count = uniform(key, streams[b]), 4
                while count < _MOST and u > below[count]:
                    count += 1
                out[i, b] += count - 4
            key = mix(key)
    return out
