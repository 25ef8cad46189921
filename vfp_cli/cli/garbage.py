"""Keep Python's collector of cyclic garbage out of the start-up.

The imports make some hundred thousand objects and no garbage. Searching them takes a twentieth of a
short run.
"""

import atexit
import gc

STARTING, RUNNING = 1_000_000, 50_000
"""The new objects between two searches."""


def collect_rarely() -> None:
    if gc.get_threshold()[0] != RUNNING:
        gc.set_threshold(STARTING)
        atexit.register(gc.freeze)  # nor is any worth a search on leaving


def collect_as_usual() -> None:
    """Collect garbage as usual from here on, but not among the objects of the start-up."""
    if gc.get_threshold()[0] == STARTING:
        gc.freeze()
        gc.set_threshold(RUNNING)
