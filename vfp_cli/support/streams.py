"""Separate random streams, each a function of the seed, its purpose and the cycle."""

from hashlib import blake2b
from typing import Any, Literal

import numpy as np
from numpy.random import Generator, SeedSequence
from numpy.random.bit_generator import ISpawnableSeedSequence

from vfp_cli.support.arrays import Array

Purpose = Literal[
    "truth",
    "observation",
    "ensemble",
    "model",
    "filter",
    "window",
    "replacement",
    "release",
    "rounding",
]
BEFORE_START = -1


class Streams:
    """No stream has a memory, so a resumed run needs none, and no filter can disturb the truth.

    Another `replicate` of a seed has the same truth and observations, and all else is drawn afresh.
    """

    def __init__(self, seed: int, replicate: int | str = 0) -> None:
        self.seed, self.replicate = seed, replicate
        self._generators: dict[str, Generator] = {}

    def __call__(self, purpose: Purpose, cycle: int, *further: int) -> Generator:
        """Return the purpose's generator, rewound to this cycle: far cheaper than making a new one.

        `further` numbers, such as a member's, give further independent streams.
        """
        generator = self._generators.get(purpose)
        if generator is None:
            generator = Generator(np.random.PCG64DXSM(_Ancestor()))  # type: ignore[arg-type]
            self._generators[purpose] = generator
        name = " ".join(map(str, (self.seed, purpose, cycle, *further)))
        if self.replicate and purpose not in ("truth", "observation"):
            name += f" replicate {self.replicate}"
        digest = blake2b(name.encode(), digest_size=32).digest()
        _ancestor_of(generator).rewind(digest)
        generator.bit_generator.state = {
            "bit_generator": "PCG64DXSM",
            "state": {"state": int.from_bytes(digest[:16]), "inc": int.from_bytes(digest[16:]) | 1},
            "has_uint32": 0,
            "uinteger": 0,
        }
        return generator

    def __reduce__(self) -> tuple[type, tuple[int, int | str]]:
        return Streams, (self.seed, self.replicate)


def was_used(generator: Generator) -> bool:
    """Tell whether anything was drawn or spawned from a stream since it was rewound."""
    ancestor = _ancestor_of(generator)
    position = generator.bit_generator.state["state"]["state"]
    return ancestor.made is not None or position != int.from_bytes(ancestor.digest[:16])


def _ancestor_of(generator: Generator) -> Any:
    return generator.bit_generator.seed_seq


class _Ancestor(ISpawnableSeedSequence):
    """The stream's `SeedSequence`, from which `rng.spawn` and SciPy's samplers take their seeds.

    It is made only when asked for, since that costs as much as a small forecast.
    """

    def __init__(self) -> None:
        self.rewind(b"")

    def rewind(self, digest: bytes) -> None:
        self.digest = digest
        self.made: SeedSequence | None = None

    def generate_state(self, n_words: int, dtype: Any = np.uint32) -> Array:
        return self._sequence().generate_state(n_words, dtype)

    def spawn(self, n_children: int) -> Any:
        return self._sequence().spawn(n_children)

    @property
    def entropy(self) -> int:
        return int.from_bytes(self.digest)

    def _sequence(self) -> SeedSequence:
        self.made = self.made or SeedSequence(self.entropy)
        return self.made
