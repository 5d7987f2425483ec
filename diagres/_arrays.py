"""Turn what users hold (arrays, masked arrays, data frames, lists) into real numbers."""

import decimal
import numbers
import sys
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from diagres._warnings import DataWarning, warn

Names = Sequence[str] | None


def real_array(name: str, values: Any) -> Tensor | np.ndarray:
    """Return real numbers, with NaN for what is masked or missing. Plain arrays are not copied."""
    if isinstance(values, Tensor):
        if values.is_complex():
            raise TypeError(f"{name} must hold real numbers, got {values.dtype}")
        return values
    if is_pandas(values):
        return _from_pandas(name, values)
    if isinstance(values, list | tuple) and values and np.ma.isMaskedArray(values[0]):
        values = np.ma.stack(values)
    try:
        array = np.asarray(values)
    except ValueError as error:
        raise ValueError(f"{name} must be a rectangular array of numbers: {error}") from None
    if array.dtype == object and all(map(_is_number_or_none, array.flat)):
        array = array.astype(np.float64)
    if array.dtype.kind not in "biuf":
        raise TypeError(f"{name} must hold real numbers, got {array.dtype}")
    return np.where(values.mask, np.nan, array) if np.ma.is_masked(values) else array


def real_tensor(name: str, values: object) -> Tensor:
    """`real_array` as a tensor. A tensor is returned as it is, and an array copied."""
    array = real_array(name, values)
    if isinstance(array, Tensor):
        return array
    # The copy settles byte order, negative strides and read-only memory maps.
    is_narrow = array.dtype.kind == "f" and array.itemsize < 8
    dtype = f"f{array.itemsize}" if is_narrow else "f8"
    return torch.from_numpy(np.array(array, dtype, order="C"))


def column_names(values: object) -> list[str] | None:
    """The names of a data frame's columns, if they are distinct words."""
    names = list(getattr(values, "columns", ()))
    is_named = names and all(isinstance(n, str) for n in names) and len(set(names)) == len(names)
    return [str(name) for name in names] if is_named else None


def by_name(name: str, values: Any, fitted: Names) -> Any:
    """Put a data frame's columns in the order of the fit. Anything else goes by position."""
    found = column_names(values)
    if not fitted or found is None or found == list(fitted):
        return values
    if set(fitted) <= set(found):
        return values[list(fitted)]
    if len(found) == len(fitted):  # other widths are refused by the caller
        warn(
            DataWarning,
            f"{name} has the columns {found}, but the model was fitted on {list(fitted)}, so they "
            "are taken by position; rename them, or pass an array",
        )
    return values


def warn_if_reordered(inputs: Any, targets: Any) -> None:
    """Rows are paired by position, where pandas would pair them by label."""
    if not (is_pandas(inputs) and is_pandas(targets)) or inputs.index.equals(targets.index):
        return
    if len(inputs) == len(targets) and set(inputs.index) == set(targets.index):
        warn(
            DataWarning,
            "inputs and targets have the same index in different orders, and are paired by "
            "position; pass targets.loc[inputs.index], or arrays if that is what you mean",
        )


def is_pandas(values: object) -> bool:
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(values, pandas.DataFrame | pandas.Series)


def _from_pandas(name: str, values: Any) -> Tensor | np.ndarray:
    dtypes = [values.dtype] if values.ndim == 1 else list(values.dtypes)
    if all(isinstance(dtype, np.dtype) and dtype.kind in "iuf" for dtype in dtypes):
        return values.to_numpy()
    if values.ndim == 2:
        columns = [_from_pandas(f"{name}, column {label!r},", c) for label, c in values.items()]
        return np.stack(columns, 1)
    if values.dtype.kind in "biuf":
        return values.to_numpy(np.float64, na_value=np.nan)
    if values.dtype.kind in "mM":
        raise TypeError(f"{name} must hold real numbers, got {values.dtype}; make it the index")
    return real_array(name, values.astype(object).where(values.notna(), None).to_numpy())


def _is_number_or_none(value: object) -> bool:
    return value is None or isinstance(value, numbers.Real | decimal.Decimal | np.bool_)
