import pickle

import numpy as np
import pytest
from scipy import stats

from tests.helpers import Linear, Noisy, Still
from vfp_cli import (
    ETKF,
    LETKF,
    VFPDAE,
    Assimilator,
    InputError,
    Lorenz96,
    Particle,
    assimilate,
    twin_experiment,
)

RNG = np.random.default_rng(0)
TIMES, VALUES, PUSHES = (
    np.cumsum(RNG.choice([0, 0.4, 1], 10)),
    RNG.normal(size=(10, 2)),
    RNG.normal(size=10),
)
VALUES[3] = VALUES[6, 0] = np.nan
ERRORS = RNG.uniform(0.5, 2, (10, 2))


class Driven(Noisy):
    input_names = ("push",)
    coordinates = (0, 1, 2)
    bounds = (-4, None)

    def forecast(self, ensemble, start, stop, rng, inputs):
        return super().forecast(np.sin(ensemble), start, stop, rng) + inputs["push"]

    def constraints(self, ensemble):
        return ensemble.sum(axis=1, keepdims=True) - 3


@pytest.mark.parametrize("holds", ["after", "before"])
@pytest.mark.parametrize("one", [None, LETKF("adaptive", True, 2.0), VFPDAE(window=2), Particle()])
def test_row_by_row_across_pickles_it_is_assimilate(one, holds):
    settings = {"observed": "ab", "filter": one, "members": 20, "seed": 4, "holds": holds}
    whole = assimilate(
        Driven(), TIMES, VALUES, deviation=ERRORS, inputs={"push": PUSHES}, **settings
    )
    live = Assimilator(Driven(), **settings)
    for cycle, time in enumerate(TIMES):
        live.update(time, VALUES[cycle], deviation=ERRORS[cycle], inputs={"push": PUSHES[cycle]})
        ahead = live.forecast(time + 5, inputs={"push": 9})
        live = pickle.loads(pickle.dumps(live))
        np.testing.assert_array_equal(live.ensemble, whole.ensemble[cycle])
        assert live.scores["log_likelihood"] == whole["log_likelihood"][cycle]
        assert isinstance(one, LETKF) or np.allclose(ahead.sum(axis=1), 3)


def test_a_pickle_does_not_grow_with_the_radius():
    def size(radius):
        live = Assimilator(Lorenz96(500), variance=1, filter=LETKF(radius=radius), members=7)
        return len(pickle.dumps(live.update(0, np.zeros(500))))

    assert size(40.0) == pytest.approx(size(1.0), rel=0.01)


def test_a_forecast_is_the_models():
    model = Linear()
    live = Assimilator(model, variance=1, filter=ETKF()).update(2, [1, 2, 3])
    np.testing.assert_allclose(live.forecast(5), live.ensemble @ model.propagator(3).T)


def test_a_refused_update_changes_nothing():
    live, other = (Assimilator(Noisy(), variance=1).update(1, [1, 2, 3]) for _ in range(2))
    for time, values in ((0, [1, 2, 3]), (2, [1, 2]), (np.nan, [1, 2, 3])):
        with pytest.raises(InputError):
            live.update(time, values)
    np.testing.assert_array_equal(*(one.update(2, [0, 0, 0]).ensemble for one in (live, other)))


@pytest.mark.parametrize(
    "draw",
    [
        lambda shape, rng: rng.spawn(1)[0].normal(size=shape),
        lambda shape, rng: stats.qmc.LatinHypercube(shape[1], rng=rng).random(shape[0]),
    ],
)
def test_spawned_streams_follow_the_seed_the_purpose_and_the_cycle(draw):
    model = Still([[0.0]])
    model.initial_ensemble = lambda members, rng: draw((members, 1), rng)
    model.forecast = lambda x, start, stop, rng: draw(x.shape, rng)
    first, again, other = (
        twin_experiment(
            model, cycles=2, interval=1, variance=1e12, members=64, filter=ETKF(), seed=seed
        )
        for seed in (0, 0, 1)
    )
    np.testing.assert_array_equal(first.ensemble, again.ensemble)
    for one, two in (
        (first.ensemble, other.ensemble),
        first.ensemble,
        (first.ensemble[:, 0], first["truth"]),
    ):
        assert not np.allclose(one, two, atol=1e-3)
