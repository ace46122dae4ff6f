"""A digest of settings that changes whenever they do, and is the same in every process.

A pickle will not do: it names functions and classes without their code, so it misses
an edit to a user's learner, and it cannot hold a lambda. Nor can code be followed into
everything that it calls, so the runner also checks what it does on one cohort.
"""

import hashlib
import sys
import types
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from sklearn.frozen import FrozenEstimator

_OURS = __name__.partition(".")[0]
_INSTALLED = {"site-packages", "dist-packages"}
_PLAIN = (type(None), bool, int, float, complex, str, bytes, range, type(...))
_CLASS_DUNDERS = (types.FunctionType, staticmethod, classmethod)


def fingerprint(settings: Any) -> str:
    """Digest any nest of estimators, functions and data."""
    return hashlib.sha256(repr(_describe(settings, (), {})).encode()).hexdigest()


def holds_users_code(settings: Any) -> bool:
    """Say whether settings hold a function or class from outside the installed packages."""
    seen: dict[int, Any] = {}
    _describe(settings, (), seen)
    return bool(seen)


def _describe(value: Any, parents: tuple[int, ...], seen: dict[int, Any]) -> Any:
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, _PLAIN):
        return value
    if id(value) in parents:
        return ("cycle", parents[::-1].index(id(value)))
    if isinstance(value, type | types.FunctionType) and not _library_name(value):
        if id(value) in seen:  # or code that shares helpers would take exponential time
            return ("again", list(seen).index(id(value)))
        seen[id(value)] = value
    parts = [_describe(part, (*parents, id(value)), seen) for part in _parts(value)]
    return sorted(parts, key=repr) if isinstance(value, set | frozenset) else parts


def _parts(value: Any) -> Iterator[Any]:
    """Yield what makes an object what it is."""
    if isinstance(value, set | frozenset):
        yield from value
    elif type(value) in (list, tuple):
        yield from (type(value).__name__, *value)
    elif type(value) in (dict, types.MappingProxyType):
        yield from ("dict", *value.items())
    elif isinstance(value, np.ndarray):
        data = value.tolist() if value.dtype.hasobject else hashlib.sha256(value.tobytes()).digest()
        yield from (str(value.dtype), value.shape, data)
    elif isinstance(value, pd.DataFrame | pd.Series):
        yield from (
            pd.DataFrame(value).columns.tolist(),
            pd.util.hash_pandas_object(value).to_numpy(),
        )
    elif isinstance(value, types.ModuleType):
        yield value.__name__
    elif isinstance(value, types.CodeType):
        yield from (value.co_code, value.co_consts, value.co_names)
    elif isinstance(value, type | types.FunctionType):
        yield from _library_name(value) or _code(value)
    elif isinstance(value, staticmethod | classmethod):
        yield value.__func__
    elif isinstance(value, property):
        yield value.fget
    elif hasattr(value, "py_func"):  # compiled by numba, with an identity new in each process
        yield value.py_func
    elif hasattr(value, "rvs") and hasattr(value, "random_state"):
        yield from _distribution_parts(value)
    elif hasattr(value, "get_params"):
        yield from _estimator_parts(value)
    else:
        yield from _pickled_parts(value)


def _distribution_parts(distribution: Any) -> Iterator[Any]:
    """Describe a SciPy distribution by its data, such as its parameters or its table of values."""
    yield type(distribution)
    for name, member in sorted(vars(distribution).items()):
        # It holds NumPy's global random state, which differs in each process.
        is_random_state = isinstance(member, np.random.RandomState | np.random.Generator)
        is_method = callable(member) and not hasattr(member, "rvs")
        if not (is_random_state or is_method):
            yield name, member


def _estimator_parts(estimator: Any) -> Iterator[Any]:
    yield from (type(estimator), estimator.get_params(deep=False))
    yield getattr(estimator, "_sklearn_output_config", None)
    if isinstance(estimator, FrozenEstimator):  # its fitted state is a setting
        yield from _pickled_parts(estimator.estimator)


def _pickled_parts(value: Any) -> Iterator[Any]:
    try:
        reduced = value.__reduce_ex__(4)
    except TypeError as error:
        raise TypeError(
            f"The study's settings hold {value!r}, which cannot be compared with a cached study. "
            "Keep it out of the estimators, the scenarios and the globals they use, or set "
            "cache=None."
        ) from error
    if isinstance(reduced, str):
        yield from (reduced, getattr(value, "__wrapped__", None))
    else:
        yield from (list(part) if isinstance(part, Iterator) else part for part in reduced)


def _is_installed(module: types.ModuleType) -> bool:
    package = module.__name__.partition(".")[0]
    if package == _OURS or package in sys.stdlib_module_names:
        return True
    folders = Path(getattr(module, "__file__", None) or "").parts
    return package != "__main__" and not _INSTALLED.isdisjoint(folders)


def _library_name(value: Any) -> tuple[Any, ...]:
    """Name a function or class of an installed package; return () for the user's own."""
    # `functools.wraps` copies another function's module, but not its globals.
    home = getattr(value, "__globals__", {}).get("__name__", value.__module__)
    package = sys.modules.get((home or "").partition(".")[0])
    if "<" in value.__qualname__ or package is None or not _is_installed(package):
        return ()
    if package.__name__ == _OURS:  # the cache's own revision stands for our version
        return (_OURS, value.__qualname__)
    return (value.__module__, value.__qualname__, getattr(package, "__version__", None))


def _code(value: type | types.FunctionType) -> Iterator[Any]:
    if isinstance(value, type):
        yield value.__bases__
        yield {name: member for name, member in vars(value).items() if _is_own(name, member)}
        return
    yield from (value.__code__, value.__defaults__, value.__kwdefaults__)
    yield [cell.cell_contents for cell in value.__closure__ or ()]
    yield _globals_used(value.__code__, value.__globals__)


def _is_own(name: str, member: Any) -> bool:
    """Tell what a class's author wrote from what Python and scikit-learn add."""
    # From Python 3.14, annotations are a function that holds the whole namespace of the class.
    if name.startswith("__annotate"):
        return False
    if name.startswith("__"):
        return isinstance(member, _CLASS_DUNDERS)
    added = name == "_abc_impl" or (name.startswith("set_") and name.endswith("_request"))
    return not added and not isinstance(member, types.MemberDescriptorType)


def _globals_used(code: types.CodeType, namespace: Mapping[str, Any]) -> dict[str, Any]:
    used = {name: namespace[name] for name in code.co_names if name in namespace}
    for name, module in list(used.items()):
        if isinstance(module, types.ModuleType) and not _is_installed(module):
            used |= {
                f"{name}.{key}": vars(module)[key] for key in code.co_names if key in vars(module)
            }
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            used |= _globals_used(constant, namespace)
    return used
