"""Damage good files at random: each must give a table or an input error. `make fuzz` runs this."""

import gzip
import logging
import random
import sys
import tempfile
import time
import traceback
import warnings
from collections import Counter
from datetime import timedelta
from pathlib import Path

import openpyxl
import pandas as pd

from tests.helpers import read_table
from tests.observations.tables.test_forms import DATES, FORMS, VALUES, netcdf, text_of
from vfp_cli import InputError
from vfp_cli.observations.tables.request import Request
from vfp_cli.support.names import Names

PIECES = [
    *',;\t |"#<>:-+./\n\r09eTZ\0²٣',
    "24",
    "99999999999",
    "1e999",
    "NaN",
    "PM",
    "+25:00",
    "level",
    "time",
    "year",
    "Jan",
    "EDT",
]
SETTINGS = [{}] * 6 + [
    {"deviation": "flow"},
    {"inputs": Names(("flow",))},
    {"time_column": ["date", "time"]},
    {"time_column": 1},
    {"date_format": "%Y-%m-%d %H:%M:%S"},
    {"date_format": "number"},
    {"station": 7},
    {"decimal": ","},
    {"header": ["date", "level", "flow"]},
    {"missing": {"level": [1.5, "x"]}},
    {"select": {"no": 3}},
    {"name_column": "what"},
]


def binary_files(path):
    book = openpyxl.Workbook()
    for row in [("date", "level", "flow"), *zip(DATES, *VALUES.T, strict=True)]:
        book.active.append(row)
    book.save(path)
    yield path.read_bytes()
    with netcdf(path, "NETCDF3_CLASSIC") as file:
        file.createVariable("level", "f8", "time")[:] = VALUES[:, 0]
    yield path.read_bytes()
    path.unlink()
    with netcdf(path) as file:
        file.createVariable("level", "f8", "time", zlib=True)[:] = VALUES[:, 0]
    yield path.read_bytes()
    pd.DataFrame({"date": DATES, "level": VALUES[:, 0]}).to_parquet(path)
    yield path.read_bytes()
    yield gzip.compress(text_of("long").encode())


def long_text(separator, mark):
    """Enough rows for the middle to be split by Arrow."""
    rows = (f"{DATES[0] + timedelta(hours=n)},{n / 7:.4f},{n}" for n in range(2500))
    return "\n".join(["date,level,flow", *rows]).replace(",", separator).replace(".", mark)


def damaged(content, rng):
    for _ in range(rng.choice([1, 1, 2, 3, 8])):
        at = rng.randrange(len(content) + 1)
        piece = rng.choice(
            [
                rng.choice(PIECES).encode(),
                rng.randbytes(1),
                b"",
                content[rng.randrange(at + 1) : at],
            ]
        )
        content = content[:at] + piece + content[at + rng.choice([0, 0, len(piece), 1, 5, 40]) :]
    return content


def main(seconds):
    logging.disable()
    warnings.simplefilter("error", RuntimeWarning)
    rng, outcomes, end = random.Random(0), Counter(), time.monotonic() + seconds
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "data"
        texts = [*map(text_of, FORMS), "t,level\n0,1\n1.5,<2\n", "time;level\n10:00;1,5\n10:01;2\n"]
        texts += [long_text(*marks) for marks in (",.", ";,")]
        samples = [*(text.encode() for text in texts), *binary_files(path)]
        while time.monotonic() < end:
            path.write_bytes(content := damaged(rng.choice(samples), rng))
            settings = rng.choice(SETTINGS)
            try:
                read_table(Request(path, Names(("level", "flow")), **settings))
                outcomes["read"] += 1
            except InputError:
                outcomes["refused"] += 1
            except BaseException as error:
                if isinstance(error, KeyboardInterrupt):
                    raise
                place = traceback.format_tb(error.__traceback__)[-1].splitlines()[0]
                if not outcomes[place]:
                    print(repr(error), place, settings, content[:400], sep="\n  ", flush=True)
                outcomes[place] += 1
    print(dict(outcomes))
    return len(outcomes.keys() - {"read", "refused"})


if __name__ == "__main__":
    sys.exit(main(float(sys.argv[1])))
