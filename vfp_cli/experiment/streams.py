"""Separate random streams, each a function of the seed, its purpose and the cycle."""

from hashlib import blake2b
from typing import Literal

import numpy as np
from numpy.random import Generator

Purpose = Literal["truth", "observation", "ensemble", "model", "filter"]
BEFORE_START = -1


class Streams:
    """No stream has a memory, so a resumed run needs none, and no filter can disturb the truth."""

    def __init__(self, seed: int) -> None:
        self.seed = seed
        self._generators: dict[str, Generator] = {}

    def __call__(self, purpose: Purpose, cycle: int) -> Generator:
        """The purpose's generator, rewound to this cycle: far cheaper than making a new one."""
        generator = self._generators.get(purpose)
        if generator is None:
            generator = self._generators[purpose] = Generator(np.random.PCG64DXSM(0))
        digest = blake2b(f"{self.seed} {purpose} {cycle}".encode(), digest_size=32).digest()
        generator.bit_generator.state = {
            "bit_generator": "PCG64DXSM",
            "state": {"state": int.from_bytes(digest[:16]), "inc": int.from_bytes(digest[16:]) | 1},
            "has_uint32": 0,
            "uinteger": 0,
        }
        return generator
