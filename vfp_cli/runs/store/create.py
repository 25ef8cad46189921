"""Create a result file at its full size, so that a full disk shows before the first cycle."""

import os
import platform
from collections.abc import Callable
from contextlib import suppress
from importlib.metadata import version
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import yaml

from vfp_cli import __version__
from vfp_cli.runs.store.layout import FLAGS, FORMAT_VERSION, Layout
from vfp_cli.support.errors import InputError

CHUNK = 2**16


def make_folder(folder: Path, key: str = "hydra.run.dir") -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(
            f"{key}={folder}: the folder cannot be written: {error.strerror}. Choose another."
        ) from None


def as_yaml(config: dict[str, Any]) -> str:
    return str(yaml.safe_dump(config, sort_keys=False, allow_unicode=True))


def create_file(
    path: Path,
    layout: Layout,
    attributes: dict[str, Any],
    prepare: Callable[[Path], None] | None = None,
) -> None:
    """Create the file, whole or not at all, after `prepare` has written to its draft.

    The caller holds the folder's lock.
    """
    if os.path.lexists(path):
        raise InputError(f"{path} already holds a result. Choose another with hydra.run.dir=DIR.")
    draft = path.with_name(f".{path.name}.part")
    try:
        _reserve(draft, layout.file_bytes)
        with h5py.File(draft, "w", locking=False) as file:
            _describe(file, layout, attributes)
            extents = {name: _allocate(file, layout, name) for name in layout.datasets}
        with draft.open("r+b") as raw:
            for name, (offset, count) in extents.items():
                dtype = layout.dtype(name)
                blank = np.full(min(count, CHUNK), np.nan if dtype.kind == "f" else 0, dtype)
                raw.seek(offset)
                for done in range(0, count, CHUNK):
                    raw.write(blank[: count - done].data)
        if prepare is not None:
            prepare(draft)
        with draft.open("r+b") as raw:
            os.fsync(raw.fileno())
        draft.rename(path)
    except (OSError, RuntimeError) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(
            f"{path} cannot be written ({layout.file_bytes / 1e6:.3g} MB): {reason}. Free some "
            "space, raise output.every, or choose another folder with hydra.run.dir=DIR."
        ) from None
    finally:
        with suppress(OSError):
            draft.unlink()


def _reserve(path: Path, size: int) -> None:
    """Meet a quota or a size limit here, since HDF5 does not fail cleanly."""
    with path.open("wb") as file:
        file.write(bytes(2**17))
        file.truncate(size)


def _describe(file: Any, layout: Layout, attributes: dict[str, Any]) -> None:
    versions = {f"{name}_version": version(name) for name in ("numpy", "scipy", "numba", "h5py")}
    file.attrs.update(
        format_version=FORMAT_VERSION,
        status="running",
        vfp_version=__version__,
        python_version=platform.python_version(),
        **versions,
        **layout.attributes,
        **attributes,
    )
    file["cycles_done"] = np.int64(0)
    for name, size in layout.sizes.items():
        _count_up(file, name, size, 1).make_scale(name)
    _attach(
        file,
        _count_up(file, "snapshot_cycle", layout.sizes["snapshot"], layout.every),
        ("snapshot",),
    )
    for name, (dimensions, values) in layout.constants.items():
        dtype = h5py.string_dtype() if values.dtype == object else None
        _attach(file, file.create_dataset(name, data=values, dtype=dtype), dimensions)


def _count_up(file: Any, name: str, size: int, step: int) -> Any:
    dataset = file.create_dataset(name, (size,), np.int64)
    for first in range(0, size, CHUNK):
        dataset[first : first + CHUNK] = np.arange(first, min(first + CHUNK, size)) * step
    return dataset


def _allocate(file: Any, layout: Layout, name: str) -> tuple[int, int]:
    """Allocate a contiguous dataset at a fixed place, and return its offset and length."""
    properties = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    properties.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
    properties.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
    dataset = file.create_dataset(name, layout.shape(name), layout.dtype(name), dcpl=properties)
    _attach(file, dataset, layout.datasets[name])
    if codes := FLAGS.get(name):
        dataset.attrs["flag_values"] = np.array(list(codes), dataset.dtype)
        dataset.attrs["flag_meanings"] = " ".join(code.name.lower() for code in codes)
    return dataset.id.get_offset(), dataset.size


def _attach(file: Any, dataset: Any, dimensions: tuple[str, ...]) -> None:
    for axis, name in enumerate(dimensions):
        dataset.dims[axis].attach_scale(file[name])
