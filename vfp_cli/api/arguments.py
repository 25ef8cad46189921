"""Names for the kinds of argument that the exported functions take, as `help` shows them."""

from collections.abc import Mapping, Sequence
from datetime import date
from os import PathLike
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

ModelLike: TypeAlias = Any
"""A built-in model, a simulator, or any object that follows the model protocol."""
FilterLike: TypeAlias = Any
"""One of the exported filters, or any object with a method `analyse`."""
Table: TypeAlias = "pd.DataFrame | pd.Series | xr.Dataset | str | PathLike[str]"
Time: TypeAlias = float | str | date | np.datetime64
Times: TypeAlias = ArrayLike | Sequence[Time]
Columns: TypeAlias = ArrayLike | Mapping[str, Any]
"""An array with a row for each time, or a column of it by each name."""
Marks: TypeAlias = Sequence[str | float] | Mapping[str, Any]
"""What stands for a missing value in a table: in all columns, or by each column's name."""
