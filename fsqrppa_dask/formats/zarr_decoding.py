"""What the attributes of a Zarr array say about its values. xarray decodes them, and is imported only then."""

import base64
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._types import Array

_PACKING = ("scale_factor", "add_offset", "_Unsigned", "dtype", "_Encoding")
_NEUTRAL = {"scale_factor": 1, "add_offset": 0}


@dataclass(frozen=True)
class XarrayCoding:
    packing: dict[str, Any]
    marks: list[tuple[str, Any]]
    """The values that mean missing, each with the attribute that says so."""

    @staticmethod
    def of(array: Any) -> "XarrayCoding":
        stated = {name: array.attrs[name] for name in _PACKING if name in array.attrs}
        packing = {name: value for name, value in stated.items() if value != _NEUTRAL.get(name)}
        if packing.get("dtype") != "bool":
            packing.pop("dtype", None)
        return XarrayCoding(
            packing, _marks(array, bool(packing.keys() & _NEUTRAL)) if array.dtype.kind in "iuf" else []
        )

    def __bool__(self) -> bool:
        return bool(self.packing or self.marks)

    def decode(self, stored: Array) -> Array:
        """One mark at a time, since xarray warns of several."""
        if not self:
            return stored
        values = _by_xarray(stored, self.packing | dict(self.marks[:1]))
        for name, mark in self.marks[1:]:
            values = np.where(np.isnan(_by_xarray(stored, self.packing | {name: mark})), np.nan, values)
        return values


def decoded(array: Any, stored: Array) -> Array:
    """The values of a small array, with text for bytes."""
    if stored.dtype == "S1" and stored.ndim == 2:  # netCDF's way to keep text
        stored = np.ascontiguousarray(stored).view(f"S{stored.shape[1]}")[:, 0]
    values = XarrayCoding.of(array).decode(stored)
    return np.strings.decode(values, "utf-8", "replace") if values.dtype.kind == "S" else values


def _by_xarray(stored: Array, attributes: dict[str, Any]) -> Array:
    import xarray as xr

    data = xr.Dataset({"values": (("row", "column")[: stored.ndim], stored, attributes)})
    return xr.decode_cf(data, concat_characters=False, decode_times=False, decode_timedelta=False)["values"].values


def _marks(array: Any, scaled: bool) -> list[tuple[str, Any]]:
    """In format 2 xarray keeps its mark as the fill value; but 0 there is only Zarr's default, unless X is scaled."""
    marks = [("_FillValue", array.attrs.get("_FillValue"))]
    marks += [("missing_value", mark) for mark in np.ravel(array.attrs.get("missing_value", [])).tolist()]
    if array.metadata.zarr_format == 2 and "_ARRAY_DIMENSIONS" in array.attrs and (array.fill_value or scaled):
        marks.append(("_FillValue", array.fill_value))
    numbers = [(name, _as_number(mark)) for name, mark in marks if mark is not None]
    return list(dict.fromkeys((name, number) for name, number in numbers if not np.isnan(number)))


def _as_number(mark: Any) -> Any:
    """In format 3 xarray writes a float as its eight bytes in base 64."""
    if not isinstance(mark, str):
        return np.asarray(mark).item()
    return float(np.frombuffer(base64.b64decode(mark), "<f8")[0] if mark.endswith("=") else mark)
