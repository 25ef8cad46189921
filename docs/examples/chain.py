"""A chain of beads in a plane, joined to each other and to the origin by rods of length 1."""

import numpy as np
from scipy import sparse


class Chain:
    """The state is x and y of each bead in turn. Each rod's angle wanders."""

    def __init__(self, rods=1000, sparsity=True):
        self.rods = rods
        if sparsity:
            # Rod k depends on both coordinates of bead k, and of the bead before it.
            beads = sparse.eye_array(rods) + sparse.eye_array(rods, k=-1)
            self.constraint_sparsity = sparse.kron(beads, np.ones((1, 2)))

    def initial_ensemble(self, members, rng):
        angles = np.sin(np.arange(self.rods) / 7) + 0.02 * rng.normal(size=(members, self.rods))
        return self.beads(angles)

    def forecast(self, ensemble, start, stop, rng):
        rods = self.rod_vectors(ensemble)
        angles = np.arctan2(rods[..., 1], rods[..., 0])
        return self.beads(angles + 0.01 * np.sqrt(stop - start) * rng.normal(size=angles.shape))

    def constraints(self, ensemble):
        return np.square(self.rod_vectors(ensemble)).sum(axis=2) - 1

    def rod_vectors(self, ensemble):
        return np.diff(ensemble.reshape(len(ensemble), -1, 2), axis=1, prepend=0)

    def beads(self, angles):
        rods = np.stack([np.cos(angles), np.sin(angles)], axis=2)
        return rods.cumsum(axis=1).reshape(len(angles), -1)
