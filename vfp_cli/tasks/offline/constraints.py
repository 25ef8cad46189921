"""The bounds and constraints of a user's class, for one analysis."""

from collections import Counter
from collections.abc import Mapping, Sequence

import numpy as np

from vfp_cli.models.as_model import as_model
from vfp_cli.models.attributes import warn_of_misspellings
from vfp_cli.models.protocol import Moment
from vfp_cli.numerics.constraints.manifold import Manifold
from vfp_cli.numerics.grids.field import Field
from vfp_cli.numerics.grids.state import FieldState, field_bounds
from vfp_cli.support.arrays import Array
from vfp_cli.support.errors import InputError, RunError, log
from vfp_cli.support.user_code import UserObject
from vfp_cli.tasks.offline import columns
from vfp_cli.tasks.offline.columns import ColumnConstraints
from vfp_cli.tasks.offline.members import Members
from vfp_cli.tasks.offline.tiles import Blocks, Tile

METHODS = ("constraints", "inequalities")
COPIES = 20
"""Arrays of the ensemble's size that a projection holds at its peak."""


class FieldConstraints:
    """Bounds by field and constraints by column hold tile by tile. All else needs the `whole`."""

    def __init__(
        self,
        user: UserObject | None,
        members: Members,
        fields: Mapping[str, Field],
        memory_gb: float,
    ) -> None:
        self.user = user
        self._members, self._fields = members, fields
        self.bounds: dict[str, tuple[Array, Array]] = {}
        self.columns: ColumnConstraints | None = None
        self.whole = False
        if user is None:
            return
        warn_of_misspellings(user)
        given = user.get("bounds")
        varying = isinstance(given, tuple | list) and any(map(np.ndim, given))
        self.whole = varying or any(user.get(method) for method in METHODS)
        if given is not None and not self.whole:
            self.bounds = field_bounds(given, fields, members[0])
        if methods := column_methods(user):
            if self.whole:
                raise InputError(
                    f"{user.name} has constraints by column and on the whole state. Keep one kind."
                )
            grids = Counter(field.grid.names for field in fields.values())
            self.columns = ColumnConstraints(user, methods, grids.most_common(1)[0][0])
        if not (self.whole or self.bounds or self.columns or user.get("observe_fields")):
            log.warning(
                f"{user.name} has no bounds, constraints or `observe_fields`, so no effect."
            )
        need = COPIES * 8e-9 * len(members) * sum(f.grid.size * f.count for f in fields.values())
        if self.whole and need > memory_gb:
            raise InputError(
                f"{user.name}'s constraints need the whole ensemble, and about {need:.3g} GB, past "
                f"limits.memory_gb={memory_gb:g}. Bounds by field and `column_constraints` hold "
                "tile by tile."
            )

    def projected(self, tiles: Sequence[tuple[Tile, Blocks]]) -> list[Blocks]:
        """Move each member to its nearest feasible state, in the scales of the members' spread."""
        whole = {
            name: np.concatenate([blocks[name] for _, blocks in tiles if name in blocks], axis=3)
            for name in self._fields
        }
        first = self._members[0]
        masks = {
            n: first[n].copy(data=f.restored(whole[n][0], first[n].shape))
            for n, f in self._fields.items()
        }
        state = FieldState(masks, self._fields)
        ensemble = state.flat(whole)
        model = as_model(self.user, len(ensemble), sample=ensemble, fields=state)
        model.check_functions(Moment(0.0, {}))
        manifold = Manifold(model.feasible_set, ensemble)
        projection = manifold.project(ensemble, manifold.metric("curvature", ensemble))
        if projection.failures:
            label = self._members.labels[int(projection.failed.argmax())]
            raise RunError(
                f"{label} cannot be brought onto the "
                "model's constraints. Check that some state satisfies them and its bounds together."
            )
        held = {name: state.held(projection.ensemble, name) for name in self._fields}
        return [
            {
                name: held[name][..., tile.points] if name in held else block
                for name, block in blocks.items()
            }
            for tile, blocks in tiles
        ]


def column_methods(user: UserObject | None) -> tuple[str, ...]:
    """Return the names of the constraints by column that a model has."""
    return tuple(method for method in columns.METHODS if user and callable(user.get(method)))
