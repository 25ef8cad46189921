"""Run the benchmarks, or those named, and print their tables. Use an otherwise idle machine."""

import argparse
from pathlib import Path

from tests.benchmarks import budgets, particle, scaling, shares, sizes, speed

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--dapper", help="a Python that has DAPPER 1.7.1")
parser.add_argument("--particles", help="a Python that has the package `particles`")
parser.add_argument("--pypomp", help="a Python that has the package `pypomp`")
parser.add_argument("--release", default="3032773", help="the commit to compare with")
parser.add_argument("names", nargs="*")
arguments = parser.parse_args()
BENCHMARKS = {
    "speed": lambda: speed.against_others(arguments.dapper),
    "particle": lambda: particle.references(arguments.particles),
    "infer": lambda: particle.inference(arguments.particles),
    "measles": lambda: particle.measles(arguments.pypomp),
    "commands": budgets.commands,
    "release": lambda: budgets.against_release(arguments.release),
    "members": sizes.members,
    "chain": sizes.chain,
    "workers": sizes.workers,
    "tables": sizes.tables,
    "growth": scaling.growth,
    "cores": scaling.two_cores,
    "taper": scaling.estimated_taper,
    "kills": budgets.kills,
    "shares": shares.shares,
}
if unknown := set(arguments.names) - set(BENCHMARKS):
    parser.error(f"no benchmark {min(unknown)}; choose from {', '.join(BENCHMARKS)}")
out = Path("outputs/bench")
out.mkdir(parents=True, exist_ok=True)
for name in arguments.names or BENCHMARKS:
    table = BENCHMARKS[name]()
    (out / f"{name}.md").write_text(table, encoding="utf-8")
    print(f"## {name}\n\n{table}", flush=True)
