"""A pumping test in MODFLOW 6. Run this file to simulate the heads of an invented aquifer."""

import numpy as np
from scipy import stats

from vfp_cli import Program, RandomField

SIDE, CELL = 40, 25.0  # cells along each side; metres
WELLS = [(row, column) for row in (6, 15, 25, 34) for column in (6, 15, 25, 34)]
PUMPS = [(11, 20), (30, 11), (29, 29)]


def block(name, *lines):
    return "\n".join([f"BEGIN {name}", *lines, f"END {name.split()[0]}", ""])


def cell_list(cells):
    """Return a package that gives a value to each (row, column), counted from 1."""
    lines = [f"1 {row} {column} {value}" for (row, column), value in cells.items()]
    return block("DIMENSIONS", f"MAXBOUND {len(lines)}") + block("PERIOD 1", *lines)


class Aquifer(Program):
    """A confined layer 20 m thick, between two rivers at a head of 0. Times are in days."""

    observation_names = tuple(f"well_{number + 1}" for number in range(len(WELLS)))
    priors = {
        "log_k": RandomField(
            CELL * (np.indices((SIDE, SIDE))[::-1].reshape(2, -1).T + 0.5),
            mean=np.log(5.0),
            deviation=1.0,
            length=150.0,
        ),
        "storage": stats.lognorm(0.7, scale=1e-4),
    }

    def prepare(self, folder, parameters, times):
        periods = [f"{length} 3 1.5" for length in np.diff(times, prepend=0)]
        sizes = f"CONSTANT {CELL}"
        grid = "DELR", sizes, "DELC", sizes, "TOP", "CONSTANT -20", "BOTM", "CONSTANT -40"
        conductivities = " ".join(map(str, np.exp(parameters["log_k"])))
        rivers = {(row + 1, column): 0 for row in range(SIDE) for column in (1, SIDE)}
        heads = [f"w{row}_{column} HEAD 1 {row} {column}" for row, column in WELLS]
        packages = {
            "dis": block("DIMENSIONS", "NLAY 1", f"NROW {SIDE}", f"NCOL {SIDE}")
            + block("GRIDDATA", *grid),
            "npf": block("GRIDDATA", "ICELLTYPE", "CONSTANT 0", "K", "INTERNAL", conductivities),
            "sto": block(
                "GRIDDATA", "ICONVERT", "CONSTANT 0", "SS", f"CONSTANT {parameters['storage']}"
            )
            + block("PERIOD 1", "TRANSIENT"),
            "ic": block("GRIDDATA", "STRT", "CONSTANT 0"),
            "chd": cell_list(rivers),
            "wel": cell_list(dict.fromkeys(PUMPS, -300)),
            "obs": block("CONTINUOUS FILEOUT heads.csv", *heads),
        }
        files = packages | {
            "model": block("PACKAGES", *(f"{name}6 {name}" for name in packages)),
            "tdis": block("DIMENSIONS", f"NPER {len(periods)}") + block("PERIODDATA", *periods),
            "ims": block("OPTIONS", "COMPLEXITY SIMPLE") + block("LINEAR", "INNER_DVCLOSE 1e-6"),
            "mfsim.nam": block("TIMING", "TDIS6 tdis")
            + block("MODELS", "GWF6 model aquifer")
            + block("EXCHANGES")
            + block("SOLUTIONGROUP 1", "IMS6 ims aquifer"),
        }
        for name, text in files.items():
            (folder / name).write_text(text)
        return ["mf6"]

    def collect(self, folder):
        return np.loadtxt(folder / "heads.csv", delimiter=",", skiprows=1)[2::3, 1:]


if __name__ == "__main__":
    rng, times, field = np.random.default_rng(1), 2.0 ** np.arange(-1, 5), Aquifer.priors["log_k"]
    scaled = 3**0.5 * np.linalg.norm(field.coordinates[:, None] - field.coordinates, axis=2) / 150
    truth = field.mean + np.linalg.cholesky((1 + scaled) * np.exp(-scaled)) @ rng.normal(
        size=SIDE**2
    )
    (heads,) = Aquifer().simulate({"log_k": truth[None], "storage": np.array([1.6e-4])}, times)
    table, header = np.column_stack([times, rng.normal(heads, 0.02)]), Aquifer.observation_names
    np.savetxt("heads.csv", table, "%.3f", ",", header=",".join(["time", *header]), comments="")
    np.save("true_log_k.npy", truth)
