"""A digest of settings that changes whenever they do, and is the same in every process.

A pickle will not do: it names functions and classes without their code, so it misses
an edit to a user's learner, and it cannot hold a lambda. Nor can code be followed into
everything that it calls, so the runner also checks what it does on one cohort.
"""

import hashlib
import importlib
import sys
import types
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator

_OURS = __name__.partition(".")[0]
# Our own code computes with these, whether or not a study's settings name them.
_NUMERICAL = ("formulaic", "llvmlite", "numba", "numpy", "pandas", "scipy", "sklearn", "sksurv")
# The version of each of these says what its code is.
_VERSIONED = {_OURS, "joblib", *_NUMERICAL}
_INSTALLED = {"site-packages", "dist-packages"}
_PLAIN = (type(None), bool, int, float, complex, str, bytes, range, type(...))
_CLASS_DUNDERS = (types.FunctionType, staticmethod, classmethod)


def fingerprint(settings: Any) -> str:
    """Digest any nest of estimators, functions and data."""
    return hashlib.sha256(repr(_Digester().describe(settings)).encode()).hexdigest()


def library_versions() -> dict[str, str]:
    """Return the version of each library whose upgrade may move a run's numbers."""
    # The modules are asked, since an upgrade on disk does not reach a process that has them loaded.
    return {name: importlib.import_module(name).__version__ for name in _NUMERICAL}


def holds_users_code(settings: Any) -> bool:
    """Say whether settings hold a function or class that its package's version does not pin."""
    reader = _Digester()
    reader.describe(settings)
    return bool(reader.code or reader.sources)


class _Digester:
    """Turns settings into plain values."""

    def __init__(self) -> None:
        self.code: dict[int, Any] = {}  # the user's own functions and classes
        self.sources: dict[str, str] = {}  # the digest of each other installed package

    def describe(self, value: Any, parents: tuple[int, ...] = (), is_cloned: bool = True) -> Any:
        """Describe a value. One that `is_cloned` before each run loses whatever it has learned."""
        if isinstance(value, np.generic):
            value = value.item()
        if isinstance(value, _PLAIN):
            return value
        if id(value) in parents:
            return ("cycle", parents[::-1].index(id(value)))
        if isinstance(value, type | types.FunctionType):
            if name := _library_name(value):
                return [*name, *self._source_of(value)]
            if id(value) in self.code:  # or code that shares helpers would take exponential time
                return ("again", list(self.code).index(id(value)))
            self.code[id(value)] = value

        # scikit-learn's `clone` goes only through estimators' parameters and plain containers.
        if is_cloned and _is_reset_by_clone(value):
            found = _estimator_parts(value)
        else:
            found = _parts(value)
            is_cloned = is_cloned and type(value) in (list, tuple, dict, set, frozenset)
        parts = [self.describe(part, (*parents, id(value)), is_cloned) for part in found]
        return sorted(parts, key=repr) if isinstance(value, set | frozenset) else parts

    def _source_of(self, value: Any) -> list[str]:
        """Digest an installed package's source, as a user's own may change under one version."""
        package = _package_of(value)
        assert package is not None
        if package.__name__ in _VERSIONED or package.__name__ in sys.stdlib_module_names:
            return []
        if package.__name__ not in self.sources:
            folders = list(map(Path, getattr(package, "__path__", [])))
            files = [file for folder in folders for file in sorted(folder.rglob("*.py"))]
            digest = hashlib.sha256()
            for file in files or [Path(str(package.__file__))]:
                digest.update(file.read_bytes())
            self.sources[package.__name__] = digest.hexdigest()
        return [self.sources[package.__name__]]


def _is_reset_by_clone(value: Any) -> bool:
    """Say whether something is an estimator, and not one that stays fitted as a frozen one does."""
    if isinstance(value, type) or not hasattr(value, "get_params"):
        return False
    own_way = getattr(type(value), "__sklearn_clone__", BaseEstimator.__sklearn_clone__)
    return own_way is BaseEstimator.__sklearn_clone__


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
    elif isinstance(value, np.ufunc) and any(value is one for one in vars(np).values()):
        yield from ("numpy", value.__name__, np.__version__)
    elif isinstance(value, types.ModuleType):
        yield value.__name__
    elif isinstance(value, types.CodeType):
        yield from (value.co_code, value.co_consts, value.co_names)
    elif isinstance(value, type | types.FunctionType):
        yield from _code(value)
    elif isinstance(value, staticmethod | classmethod):
        yield value.__func__
    elif isinstance(value, property):
        yield value.fget
    elif hasattr(value, "py_func"):  # compiled by numba, with an identity new in each process
        yield value.py_func
    elif hasattr(value, "rvs") and hasattr(value, "random_state"):
        yield from _distribution_parts(value)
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


def _package_of(value: Any) -> types.ModuleType | None:
    # `functools.wraps` copies another function's module, but not its globals.
    home = getattr(value, "__globals__", {}).get("__name__", value.__module__)
    return sys.modules.get((home or "").partition(".")[0])


def _library_name(value: Any) -> tuple[Any, ...]:
    """Name a function or class of an installed package; return () for the user's own."""
    package = _package_of(value)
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
