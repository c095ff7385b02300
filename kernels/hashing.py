"""Random numbers as pure functions of a key, so that they depend on no block, worker or retry."""

import numpy as np

from riskset.kernels.jit import Floats, Keys, inline, kernel


@inline
def mix(key: np.uint64) -> np.uint64:
    """SplitMix64's output function: a one-to-one scramble of 64 bits."""
    z = key + np.uint64(0x9E3779B97F4A7C15)
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


@inline
def uniform(key: np.uint64, stream: np.uint64) -> float:
    """The draw in (0, 1) that belongs to an already mixed `key` in `stream`."""
    return (np.int64(mix(key ^ stream) >> np.uint64(12)) + 0.5) * 2.0**-52


@kernel
def mixed(keys: Keys) -> Keys:
    """`mix` of every key."""
    out = np.empty(keys.size, np.uint64)
    for i in range(keys.size):
        out[i] = mix(keys[i])
    return out


@kernel
def uniforms(keys: Keys, streams: Keys) -> Floats:
    """`uniform` for every mixed key (rows) and stream (columns)."""
    out = np.empty((keys.size, streams.size))
    for i in range(keys.size):
        for b in range(streams.size):
            out[i, b] = uniform(keys[i], streams[b])
    return out


def streams(seed: int, purpose: str, count: int) -> Keys:
    """`count` independent streams. Asking for more leaves the first ones as they were."""
    entropy = [seed, int.from_bytes(purpose.encode())]
    return np.random.SeedSequence(entropy).generate_state(count, np.uint64).astype(np.uint64)
