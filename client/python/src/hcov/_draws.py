"""Which random fields to draw."""

import secrets
from typing import TypeAlias

import numpy as np

from hcov._arrays import whole_number
from hcov.v1 import sampling_pb2

Seed: TypeAlias = int | np.random.Generator | np.random.RandomState | None


def encode_draws(name: str, count: int, seed: Seed) -> sampling_pb2.Draws:
    if whole_number(name, count) == 0:
        return sampling_pb2.Draws()
    if isinstance(seed, np.random.Generator | np.random.RandomState):
        seed = int.from_bytes(seed.bytes(7))
    chosen = secrets.randbits(63) if seed is None else whole_number("seed", seed, bits=64)
    return sampling_pb2.Draws(count=int(count), seed=chosen)
