import runpy

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from tests.helpers import EXAMPLES
from vfp_cli import (
    ETKFA,
    ETKFP,
    VFPDAE,
    VFPSTAB,
    Euler,
    InputError,
    Particle,
    twin_experiment,
)
from vfp_cli.numerics.constraints.differences import coloured_jacobian, differenced_jacobian
from vfp_cli.numerics.constraints.sparsity import Pattern

Chain = runpy.run_path(str(EXAMPLES / "chain.py"))["Chain"]


def run(model, one=None, members=12):
    return twin_experiment(model, cycles=3, interval=1, variance=0.01, members=members, filter=one)


class WithJacobian(Chain):
    def constraint_jacobian(self, ensemble):
        beads = sparse.kron(
            sparse.eye_array(self.rods) - sparse.eye_array(self.rods, k=-1), np.eye(2)
        )
        pairs = sparse.kron(sparse.eye_array(self.rods), np.ones((1, 2)))
        return [
            pairs @ sparse.diags_array(2 * rods.ravel()) @ beads
            for rods in self.rod_vectors(ensemble)
        ]


class Fenced(Chain):
    """No bead lies below the axis, nor within 1.9 of the next but one."""

    def __init__(self, rods, sparsity):
        super().__init__(rods, sparsity)
        self.bounds = [None, 0] * rods, None
        if sparsity:
            beads = sparse.eye_array(rods - 2, rods) + sparse.eye_array(rods - 2, rods, k=2)
            self.inequality_sparsity = sparse.kron(beads, np.ones((1, 2)))

    def inequalities(self, ensemble):
        beads = ensemble.reshape(len(ensemble), -1, 2)
        return 1.995**2 - np.square(beads[:, 2:] - beads[:, :-2]).sum(axis=2)


class Ranged(Chain):
    def __init__(self, rods, sparsity):
        super().__init__(rods, sparsity)
        if sparsity:
            self.observation_sparsity = sparse.kron(sparse.eye_array(rods), np.ones((1, 2)))

    def observe(self, ensemble):
        return np.linalg.norm(ensemble.reshape(len(ensemble), -1, 2) - [0, 30], axis=2)


@given(st.integers(0, 999), st.integers(1, 9), st.integers(1, 12))
def test_colouring_gives_the_dense_differences(seed, count, size):
    rng = np.random.default_rng(seed)
    matrix, states = (
        rng.normal(size=(count, size)) * (rng.random((count, size)) < 0.3),
        rng.normal(size=(3, size)),
    )
    problem = lambda x: np.sin(x @ matrix.T), states, np.full(size, 1e-5), None
    ours = coloured_jacobian(*problem, Pattern.of([sparse.coo_array(matrix)]))
    for member, expected in enumerate(differenced_jacobian(*problem)):
        np.testing.assert_allclose(ours[member : member + 1].matrix.toarray(), expected, atol=1e-9)


@pytest.mark.parametrize("kind", [Chain, WithJacobian, Fenced, Ranged])
@pytest.mark.parametrize(
    "one",
    [
        ETKFP(),
        ETKFA(),
        VFPDAE(),
        VFPSTAB(),
        VFPDAE(window=1),
        VFPDAE(integrator=Euler(projection="tangent", max_steps=3, tolerance=0)),
        Particle(),
    ],
)
def test_every_filter_gives_the_dense_result(kind, one):
    dense = run((Chain if kind is WithJacobian else kind)(16, False), one)
    ours = run(kind(16, kind is not WithJacobian), one)
    np.testing.assert_allclose(
        ours.ensemble, dense.ensemble, rtol=0, atol=1e-8 if kind in (Chain, Ranged) else 1e-6
    )


@pytest.mark.parametrize("kind", [Chain, Ranged])
def test_many_readings_are_taken_without_their_matrix(kind, monkeypatch):
    factored = run(kind(320, True))
    monkeypatch.setattr(
        "vfp_cli.numerics.covariance.structured.SparsePlusLowRank.solve",
        lambda self, vectors, shift: (
            np.linalg.solve(self.toarray() + shift * np.eye(self.shape[0]), vectors.T).T
        ),
    )
    np.testing.assert_allclose(factored.ensemble, run(kind(320, True)).ensemble, atol=1e-7)
    assert factored["violation"].max() < 1e-12


def test_redundant_constraints_are_let_through():
    twice = Chain(16)
    twice.constraints = lambda x: np.tile(Chain.constraints(twice, x), 2)
    twice.constraint_sparsity = sparse.vstack([twice.constraint_sparsity] * 2)
    one = ETKFP(metric="euclidean")
    np.testing.assert_allclose(run(twice, one).ensemble, run(Chain(16), one).ensemble, atol=1e-8)


def test_a_missed_dependence_is_found_before_the_run():
    model = Chain(200)
    pattern = model.constraint_sparsity.tolil()
    pattern[70, 139] = 0
    model.constraint_sparsity = pattern
    with pytest.raises(
        InputError, match="misses a dependence: output 70 changes with variable 139"
    ):
        run(model)
    model.constraint_sparsity = pattern[1:]
    with pytest.raises(InputError, match=r"must have the shape \(200, 400\)"):
        run(model)


def test_a_large_dense_problem_is_told_what_to_add(caplog):
    twin_experiment(Chain(230, False), cycles=1, interval=1, variance=1, members=3, filter=ETKFA())
    assert "add `constraint_sparsity`" in caplog.text
