"""What the skill study tries on each model."""

from dataclasses import dataclass, field

OTHERS = ("filter.metric=variance", "filter.metric=covariance", "filter.inflation=adaptive")


@dataclass(frozen=True)
class Search:
    """Every point of `grid`, and then each of `changes` made alone to the best."""

    grid: dict[str, str] = field(default_factory=dict)
    changes: tuple[str, ...] = ()


@dataclass(frozen=True)
class Setup:
    """A Kalman filter that does not project starts from the tuned values of its projected twin.

    `short` shortens the runs of the ablation and the stress tests. Where a run is `costly` it
    shortens the searches too, and every run but those of the headline ratio.

    `windowed` is the search for each Kalman filter with a `window`, which is the flows' own if
    they have one. `particles` says whether a particle filter is feasible.
    """

    searches: dict[str, Search]
    ablation: dict[str, str]
    members: int
    variance: float
    short: str = ""
    costly: bool = False
    window: int = 1
    windowed: dict[str, Search] = field(default_factory=dict)
    particles: bool = False


def _with_adaptive(grid: dict[str, str]) -> dict[str, str]:
    return {"inflation": f"{grid['inflation']},adaptive"}


_PENDULUM = {"inflation": "1.0,1.005,1.01,1.02,1.04,1.06"}
_KDV = {"inflation": "1.06,1.1,1.13,1.18,1.25,1.35"}
_KDV_LOCAL = {"inflation": "1.0,1.002,1.005,1.0075,1.01,1.02"}

SETUPS = {
    "navier_stokes": Setup(
        searches={
            "letkfp": Search(
                {"inflation": "1.05,1.07,1.09", "radius": "0.62"},
                ("filter.radius=0.5", "filter.radius=0.8", "filter.inflation=adaptive"),
            ),
            "etkfp": Search({"inflation": "1.2,1.4,1.7"}),
            "letkf": Search(),
            "etkf": Search(),
        },
        ablation={
            "no smooth target": "covariance.weight=0",
            "a window of 1": "filter.window=1",
            "energy and enstrophy not pinned": "model.conserve=false",
        },
        members=10,
        variance=400,
        short="cycles=161 spinup=81",
        windowed={"letkfp": Search()},
        costly=True,
    ),
    "kdv": Setup(
        searches={
            "letkfp": Search(
                _with_adaptive(_KDV_LOCAL) | {"radius": "0.2,0.35,0.5"},
                ("filter.rotate=true", *OTHERS),
            ),
            "etkfp": Search(_KDV | {"rotate": "false,true"}, OTHERS),
            "letkf": Search(_with_adaptive(_KDV_LOCAL)),
            "letkfa": Search(_with_adaptive(_KDV_LOCAL)),
            "etkf": Search(_with_adaptive(_KDV)),
            "etkfa": Search(_with_adaptive(_KDV)),
        },
        ablation={
            "the paper's recipe": "experiment=paper_kdv",
            "the sample covariance": "covariance=sample",
            "no smooth target": "covariance.weight=0",
            "no taper": "covariance=shrinkage",
            "a window of 1": "filter.window=1",
            "projection along P·Gᵀ": "filter.metric=covariance",
        },
        members=10,
        variance=0.2,
        windowed={
            "letkfp": Search({"radius": "0.35,1.0,2.0"}),
            "etkfp": Search({"inflation": "1.1,1.18"}),
        },
    ),
    "pendulum": Setup(
        searches={
            "etkfp": Search(_PENDULUM | {"rotate": "false,true"}, OTHERS),
            "etkf": Search(_with_adaptive(_PENDULUM)),
            "etkfa": Search(_with_adaptive(_PENDULUM)),
        },
        ablation={
            "the paper's recipe": "experiment=paper_pendulum",
            "no window (adaptive inflation)": "filter.window=0 filter.inflation=adaptive",
            "a window of 4": "filter.window=4",
            "a window of 20": "filter.window=20",
            "no rotation": "filter.rotate=false",
        },
        members=30,
        variance=0.1,
        short="cycles=1501 spinup=501",
        window=10,
        windowed={name: Search({"inflation": "1.0,1.005,1.01"}) for name in ("etkfp", "etkf")},
        particles=True,
    ),
}
