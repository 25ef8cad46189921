"""A search is a generator: it yields a request, and is sent the answer.

So several searches can go on side by side, and their requests can share the cores.
"""

from collections.abc import Callable, Generator, Sequence
from typing import TypeAlias, TypeVar

from vfp_cli.support.arrays import Array

Asked = TypeVar("Asked")
Found = TypeVar("Found")
Search: TypeAlias = Generator[Asked, Array, Found]


def side_by_side(
    searches: Sequence[Search[Asked, Found]], answer: Callable[[list[Asked]], Sequence[Array]]
) -> list[Found]:
    """Advance the `searches` together, and return what each finds."""
    found: dict[int, Found] = {}
    replies: dict[int, Array | None] = dict.fromkeys(range(len(searches)))
    while replies:
        requests = {}
        for number, reply in replies.items():
            try:
                search = searches[number]
                requests[number] = next(search) if reply is None else search.send(reply)
            except StopIteration as end:
                found[number] = end.value
        answers = answer(list(requests.values())) if requests else ()
        replies = dict(zip(requests, answers, strict=True))
    return [found[number] for number in range(len(searches))]
