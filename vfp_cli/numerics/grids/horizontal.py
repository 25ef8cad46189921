"""Where a field's points lie: by CF's coordinates and grid mappings, by UGRID, or by name."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from vfp_cli.numerics.grids.catalogue import Catalogue
from vfp_cli.numerics.grids.grids import Grid
from vfp_cli.numerics.grids.space import Space
from vfp_cli.numerics.grids.units import factor_to
from vfp_cli.support.arrays import Array

_COUNTS_POINTS = re.compile(
    r"(.*_)?n?_?(node|cell|face|edge|elem(ent)?|vert(ex|ice)|col|nod2d?|point)s?|(eta|xi)_\w+"
    r"|(south_north|west_east)(_stag)?|nele",
    re.IGNORECASE,
)
"""Dimensions that number the points, and so measure no distance."""
_FLAT = re.compile(r"(\w+_)?([xy])(_(rho|u|v|psi)|Cell|Edge|Vertex)?")


class GridFinder:
    """Finds the grid of each variable. Variables on the same points share one.

    Args:
        wants_sphere: Whether a projection's x and y are to be turned into longitude and latitude.
    """

    def __init__(self, known: Catalogue, wants_sphere: bool) -> None:
        self.known, self._wants_sphere = known, wants_sphere
        self._grids: dict[tuple[Any, ...], Grid] = {}
        self._meshes = [
            name for name in known.variables if known.attribute(name, "cf_role") == "mesh_topology"
        ]
        self.on_sphere = {"longitude", "latitude"} <= set(known.roles.values())
        self.parts = {
            name for name, role in known.roles.items() if role in ("longitude", "latitude")
        }
        """The variables that only describe a grid."""
        for mesh in self._meshes:
            self.parts |= {
                word
                for value in known.variables[mesh].attrs.values()
                for word in str(value).split()
            }

    def __call__(self, name: str, dimensions: Sequence[str]) -> Grid | None:
        """Return the grid of a variable with these `dimensions` in space, if it has one."""
        names = self._spherical(name, dimensions)
        if not names and (mesh := self._of_faces(dimensions)) is not None:
            return mesh
        if not names and (projected := self._projected(name, dimensions)) is not None:
            return projected
        names = names or (() if self.on_sphere else self._flat(name, dimensions))
        spanned = {each for name in names for each in self._along(name)}
        if not (horizontal := tuple(each for each in dimensions if each in spanned)):
            return None
        if (key := (horizontal, *names)) not in self._grids:
            self._grids[key] = self._made(name, horizontal, names)
        return self._grids[key]

    def _spherical(self, name: str, dimensions: Sequence[str]) -> tuple[str, ...]:
        known, stated = self.known, self.known.attribute(name, "coordinates").split()
        within = [
            other
            for other in self.parts & known.variables.keys()
            if known.in_space(other) and known.in_space(other) <= set(dimensions)
        ]
        order = list(known.variables)
        within.sort(
            key=lambda other: (other not in stated, -len(known.in_space(other)), order.index(other))
        )
        pair = [
            [other for other in within if known.roles[other] == role]
            for role in ("longitude", "latitude")
        ]
        return (pair[0][0], pair[1][0]) if all(pair) else ()

    def _flat(self, name: str, dimensions: Sequence[str]) -> tuple[str, ...]:
        """Find an x and a y beside the points. Else each dimension is an axis."""
        known = self.known
        along = [each for each in dimensions if not known.is_vertical(each)] or list(dimensions)
        fitting = [
            other
            for other in known.variables
            if set() < known.in_space(other) <= set(along) and other != name
        ]
        for nodes in map(self._nodes, self._meshes):
            if nodes and set(nodes) <= set(fitting):
                return nodes
        fitting.sort(key=lambda other: other not in ("x", "y"))
        pair = [[other for other in fitting if self._flat_axis(other) == axis] for axis in "xy"]
        if all(pair) and not all(each[0] in along and each[0] not in "xy" for each in pair):
            return pair[0][0], pair[1][0]
        if self._meshes:
            return ()
        for dimension in along:
            if _COUNTS_POINTS.fullmatch(dimension) or known.attribute(
                dimension, "standard_name"
            ).endswith("index"):
                raise known.fail(
                    f"'{name}' cannot be placed: its dimension '{dimension}' only numbers the "
                    "points. Name the file that holds their coordinates in ensemble.grid."
                )
        return tuple(along)

    def _flat_axis(self, name: str) -> str:
        standard = re.fullmatch(
            r"projection_([xy])_coordinate", self.known.attribute(name, "standard_name")
        )
        spelt = _FLAT.fullmatch(name)
        is_coordinate = (
            name in self.known.coordinates or name in self.parts or not (spelt and spelt[1])
        )
        return standard[1] if standard else spelt[2] if spelt and is_coordinate else ""

    def _along(self, name: str) -> set[str]:
        return self.known.in_space(name) if name in self.known.variables else {name}

    def _made(self, name: str, dimensions: tuple[str, ...], names: tuple[str, ...]) -> Grid:
        known, sphere = self.known, self.known.roles.get(names[0]) == "longitude"
        loaded = [self._loaded(each, sphere) for each in names]
        times = [axis for each in loaded for axis in each.dims if axis not in dimensions]
        if moves := bool(times):
            dimensions = times[0], *dimensions
        coordinates = [
            each.set_dims({axis: each.sizes.get(axis, 1) for axis in dimensions}).values
            for each in loaded
        ]
        if sphere and (worst := np.nanmax(np.abs(coordinates[1]))) > 90 + 1e-4:
            raise known.fail(f"'{names[1]}' has a latitude of {worst:g}, past 90.")
        if any(
            np.isnan(each).any() and np.count_nonzero(np.array(each.shape) > 1) < len(dimensions)
            for each in coordinates
        ):
            raise known.fail(f"the coordinates of '{name}' have a gap.")
        period = (
            () if sphere else tuple(float(known.attribute(each, "period") or 0) for each in names)
        )
        shape = tuple(known.sizes[dimension] for dimension in dimensions)
        faces = next(
            (self._faces(mesh) for mesh in self._meshes if self._nodes(mesh) == names), None
        )
        return Grid.of(dimensions, shape, names, coordinates, Space(sphere, period), faces, moves)

    def _loaded(self, name: str, is_angle: bool = False) -> Any:
        """Load a coordinate, in degrees if it is an angle. It keeps a time only if it changes."""
        import xarray as xr

        known = self.known
        if name not in known.variables or known.variables[name].dtype.kind not in "fiu":
            return xr.Variable(name, np.arange(float(known.sizes[name])))
        variable, units = known.numbers(name), known.attribute(name, "units").lower()
        for time in set(variable.dims) - known.in_space(name):
            first = variable.isel({time: 0})
            variable = first if not (abs(variable - first) > 0).any() else variable
        is_mpas = not units and re.search("Cell|Edge|Vertex", name) and abs(variable).max() < 6.3
        return (
            variable.copy(data=np.degrees(variable.values))
            if is_angle and (units.startswith("rad") or is_mpas)
            else variable
        )

    def _nodes(self, mesh: str) -> tuple[str, ...]:
        names = self.known.attribute(mesh, "node_coordinates").split()[:2]
        is_second = [
            self.known.roles.get(name) == "latitude" or name.endswith("y") for name in names
        ]
        return tuple(names[::-1] if is_second == [True, False] else names)

    def _faces(self, mesh: str) -> Array | None:
        """Return each face's nodes, counted from 0. A short face repeats its first node."""
        known, name = self.known, self.known.attribute(mesh, "face_node_connectivity")
        if name not in known.variables:
            return None
        faces = known.numbers(name).values - float(known.attribute(name, "start_index") or 0)
        along = known.attribute(mesh, "face_dimension")
        faces = (
            faces.T
            if (known.dimensions(name)[1] == along if along else len(faces) < faces.shape[1] > 8)
            else faces
        )
        return np.where(faces >= 0, faces, faces[:, :1]).astype(np.intp)

    def _of_faces(self, dimensions: Sequence[str]) -> Grid | None:
        """Return the grid of values that lie on the faces of a UGRID mesh."""
        known = self.known
        for mesh in self._meshes:
            connectivity, nodes = known.attribute(mesh, "face_node_connectivity"), self._nodes(mesh)
            if connectivity not in known.variables or not set(nodes) <= known.variables.keys():
                continue
            along = [each for each in dimensions if each in known.dimensions(connectivity)]
            if not along:
                continue
            if (key := (mesh, along[0])) not in self._grids:
                if (faces := self._faces(mesh)) is None or known.sizes[along[0]] != len(faces):
                    continue
                corners = self._made(mesh, known.dimensions(nodes[0]), nodes)
                names = tuple(known.attribute(mesh, "face_coordinates").split()[:2])
                given = [self._loaded(name).values for name in names if name in known.variables]
                self._grids[key] = corners.of_faces(along[0], names if given else (), given)
            return self._grids[key]
        return None

    def _projected(self, name: str, dimensions: Sequence[str]) -> Grid | None:
        """Return the longitudes and latitudes that a `grid_mapping` gives to x and y."""
        known = self.known
        mapping = known.attribute(name, "grid_mapping").partition(":")[0]
        axes = [[each for each in dimensions if self._map_axis(each) == axis] for axis in "xy"]
        is_rotated = all(axes) and known.is_rotated(axes[0][0])
        if not (all(axes) and (is_rotated or (self._wants_sphere and mapping))):
            return None
        if mapping not in known.variables:
            raise known.fail(
                f"'{name}' cannot be placed without the variable that its grid_mapping names."
            )
        x, y = axes[0][0], axes[1][0]
        if (
            key := (mapping, *(horizontal := tuple(each for each in dimensions if each in (x, y))))
        ) not in self._grids:
            places = np.meshgrid(
                *(self._in_metres(axis) for axis in (x, y)),
                indexing="ij" if horizontal[0] == x else "xy",
            )
            coordinates = _unprojected(known, mapping, *places)
            self._grids[key] = Grid.of(
                horizontal, places[0].shape, ("lon", "lat"), coordinates, Space(True)
            )
        return self._grids[key]

    def _map_axis(self, name: str) -> str:
        stated = f"{name} {self.known.attribute(name, 'standard_name')}"
        if self.known.is_rotated(name):
            return "x" if "lon" in stated else "y"
        return (
            self._flat_axis(name.lower() if name in "XY" else name)
            or self.known.attribute(name, "axis").lower()
        )

    def _in_metres(self, name: str) -> Array:
        return self._loaded(name).values * (
            factor_to(self.known.attribute(name, "units"), "m") or 1
        )


def _unprojected(known: Catalogue, mapping: str, x: Array, y: Array) -> list[Array]:
    import pyproj  # slow to import

    stated = dict(known.variables[mapping].attrs)
    try:
        system = pyproj.CRS.from_cf(stated)
        sphere = (
            system.source_crs if system.is_derived and system.is_geographic else system.geodetic_crs
        )
        size = system.axis_info[0].unit_conversion_factor if system.is_projected else 1
        places = pyproj.Transformer.from_crs(system, sphere, always_xy=True).transform(
            x / size, y / size
        )
    except (pyproj.exceptions.ProjError, KeyError) as error:
        raise known.fail(f"the grid_mapping '{mapping}' is not understood: {error}.") from None
    return [np.where(np.isfinite(each), each, np.nan) for each in places]
