"""A model that is another program. Build it first: cc -O2 oscillator.c -o oscillator"""

from pathlib import Path

import numpy as np

from vfp_cli import Program


class Oscillator(Program):
    state_names = ("x", "v")

    def initial_ensemble(self, members, rng):
        return rng.normal([2, 0], 0.5, (members, 2))

    def prepare(self, folder, state, start, stop, rng, inputs):
        np.savetxt(folder / "start.txt", state)
        return [Path(__file__).with_name("oscillator"), stop - start]

    def collect(self, folder):
        return np.loadtxt(folder / "end.txt")
