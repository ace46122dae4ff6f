"""pandas' objects as plain data, since one version of pandas cannot open another's pickles."""

from typing import Any

import numpy as np
import pandas as pd

from .._utils.typing import State

_KIND = "pandas object"  # the key that marks a packed one


def pack_frames(value: Any) -> Any:
    """Turn each frame, series or index in some nested lists, tuples and dicts into plain data."""
    if type(value) is dict:
        return {key: pack_frames(item) for key, item in value.items()}
    if type(value) in (list, tuple):
        return type(value)(map(pack_frames, value))
    if isinstance(value, pd.DataFrame):
        columns = [_pack_values(column) for _, column in value.items()]
        index, names = pack_frames((value.index, value.columns))
        return {
            _KIND: "frame",
            "columns": columns,
            "index": index,
            "names": names,
            "attrs": value.attrs,
        }
    if isinstance(value, pd.Series):
        index = pack_frames(value.index)
        return {_KIND: "series", "values": _pack_values(value), "index": index, "name": value.name}
    if isinstance(value, pd.RangeIndex):
        steps = range(value.start, value.stop, value.step)
        return {_KIND: "range", "range": steps, "name": value.name}
    if isinstance(value, pd.Index):
        levels = [_pack_values(value.get_level_values(level)) for level in range(value.nlevels)]
        kind = "levels" if isinstance(value, pd.MultiIndex) else "index"
        return {_KIND: kind, "levels": levels, "names": list(value.names)}
    return value


def unpack_frames(value: Any) -> Any:
    """Undo `pack_frames`."""
    if type(value) in (list, tuple):
        return type(value)(map(unpack_frames, value))
    if type(value) is not dict:
        return value
    match value.get(_KIND):
        case "frame":
            index = unpack_frames(value["index"])
            columns = dict(enumerate(map(_unpack_values, value["columns"])))
            frame = pd.DataFrame(columns, index=range(len(index)))
            frame.attrs = value["attrs"]
            return frame.set_axis(index).set_axis(unpack_frames(value["names"]), axis=1)
        case "series":
            series = _unpack_values(value["values"]).rename(value["name"])
            return series.set_axis(unpack_frames(value["index"]))
        case "range":
            return pd.RangeIndex.from_range(value["range"], name=value["name"])
        case "levels":
            levels = list(map(_unpack_values, value["levels"]))
            return pd.MultiIndex.from_arrays(levels, names=value["names"])
        case "index":
            labels = _unpack_values(value["levels"][0])
            return pd.Index(labels, dtype=labels.dtype).set_names(value["names"])
    return {key: unpack_frames(item) for key, item in value.items()}


def _pack_values(values: "pd.Series[Any] | pd.Index[Any]") -> State:
    dtype = values.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        categories = pack_frames(dtype.categories)
        return {"codes": values.array.codes, "categories": categories, "ordered": dtype.ordered}
    if isinstance(dtype, np.dtype):
        return {"values": values.to_numpy(), "dtype": dtype}
    # The types of text have changed between versions, and their names have not.
    kind = dtype.name if isinstance(dtype, pd.StringDtype) else dtype
    return {"values": np.where(values.isna(), None, values.to_numpy(dtype=object)), "dtype": kind}


def _unpack_values(state: State) -> "pd.Series[Any]":
    if "codes" not in state:
        # Plain text takes whichever type this version of pandas gives to text.
        dtype = pd.Series([""]).dtype if str(state["dtype"]) == "str" else state["dtype"]
        return pd.Series(state["values"], dtype=dtype)
    categories = unpack_frames(state["categories"])
    return pd.Series(pd.Categorical.from_codes(state["codes"], categories, state["ordered"]))
