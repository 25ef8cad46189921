"""The rules behind `decorrelate=auto`, `inflation=auto` and `rotate=auto`.

A square-root filter loses no variance to a linear model. Nor does it to a noisy one, once that
noise is decorrelated, which takes more than two members for each direction of the ensemble.
"""


def has_ample_members(members: int, directions: int) -> bool:
    """Tell whether the members can hold both the ensemble's directions and those of new noise."""
    return members > 2 * directions


def has_room_for_the_past(members: int, directions: int) -> bool:
    """Tell whether the members can hold the directions of the state, its noise and its past."""
    return members > 3 * directions


def should_decorrelate(members: int, directions: int, costly: bool) -> bool:
    """Tell whether a noisy model is forecast a second time, to decorrelate its noise."""
    return members > directions + 1 and not costly


def should_inflate(nonlinear: bool, noisy: bool, ample_members: bool) -> bool:
    """Tell whether sampling error shrinks the spread, so that an adaptive inflation is needed."""
    return nonlinear and not (noisy and ample_members)


def should_rotate(nonlinear: bool, members: int, state_size: int) -> bool:
    """Tell whether to try a random rotation, which breaks up a square-root filter's clusters."""
    return nonlinear and members > state_size
