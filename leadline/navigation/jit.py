"""Numba kernels that cost nothing until the first call, so that commands which run no graph start fast."""

import contextlib
import functools
import operator
import sys
from collections.abc import Callable, Iterable
from types import ModuleType
from typing import Any, TypeVar, cast

Function = TypeVar("Function", bound=Callable[..., Any])
_PRIVATE_OPTIONS = ("_nrt", "forceinline")


class _Kernel:
    def __init__(self, function: Callable[..., Any], signature: str, options: dict[str, object]) -> None:
        self._function, self._signature, self._options = function, signature, options
        functools.update_wrapper(self, function)

    @functools.cached_property
    def compiled(self) -> Any:
        # Numba resolves the kernels that this one calls through its globals.
        names = self._function.__globals__
        for name in self._function.__code__.co_names:
            if isinstance(names.get(name), _Kernel):
                names[name] = names[name].compiled
        try:
            return self._compile(self._options)
        except (KeyError, NameError, TypeError):  # a Numba that has dropped an option which only adds speed
            return self._compile({key: value for key, value in self._options.items() if key not in _PRIVATE_OPTIONS})

    def _compile(self, options: dict[str, Any]) -> Any:
        import numba

        try:  # beside the source, or from a read-only install in the user's cache folder
            return _cached(numba.njit(cache=True, **options)(self._function), self._signature)
        except (RuntimeError, OSError):  # nowhere to keep the cache, or the disk is full
            return numba.njit(self._signature, **options)(self._function)

    __call__ = property(operator.attrgetter("compiled"))  # a method would double the cost of a call


def _cached(dispatcher: Any, signature: str) -> Any:
    """Numba imports its whole compiler and SciPy before it looks in its cache, though a hit needs only its runtime.

    That takes longer than a short replay's messages. A Numba that lacks these private names loads the slow way.
    """
    if not hasattr(dispatcher, "compile"):  # NUMBA_DISABLE_JIT
        return dispatcher
    with contextlib.suppress(ImportError, AttributeError):
        from numba.core.runtime import rtsys

        cache = dispatcher._cache
        guard, load, start = cache._guard_against_spurious_io_errors, cache._load_overload, rtsys.initialize

        def load_overload(wanted: object, context: object) -> Any:
            start(context)
            with guard():
                return load(wanted, context)

        cache.load_overload = load_overload
    dispatcher.compile(signature)
    dispatcher.disable_compile()
    return dispatcher


def kernel(
    signature: str, allocates: bool = True, threaded: bool = False, inline: bool = False, reorders: bool = False
) -> Callable[[Function], Function]:
    """Compile for one signature. A kernel calls only kernels of its own file: numba's cache watches no other.

    One that makes no arrays can do without reference counting, which halves the cost of a call.
    A `threaded` one lets go of the GIL. An `inline` one is a part of another's inner loop.
    One that `reorders` may add in any order, so that its sums use vector instructions. It must not use `**`:
    numba compiles that once for all kernels, so its rounding would depend on which kernel was compiled first.
    """
    options: dict[str, object] = {"error_model": "numpy", "_nrt": allocates, "nogil": threaded, "forceinline": inline}
    options["fastmath"] = {"reassoc", "contract"} if reorders else False

    def decorate(function: Function) -> Function:
        return cast(Function, _Kernel(function, signature, options))

    return decorate


def warm(owners: Iterable[type]) -> None:
    """Compile, or load from the cache, every kernel that these classes can reach through their imports."""
    package, waiting, seen = __name__.partition(".")[0], [owner.__module__ for owner in owners], set()
    while waiting:
        if (name := waiting.pop()) in seen or name not in sys.modules:
            continue
        seen.add(name)
        for value in list(vars(sys.modules[name]).values()):
            if isinstance(value, _Kernel):
                _ = value.compiled
            home = value.__name__ if isinstance(value, ModuleType) else getattr(value, "__module__", None)
            if isinstance(home, str) and home.startswith((f"{package}.navigation", f"{package}.operators")):
                waiting.append(home)


def direct(function: Function) -> Function:
    """The compiled kernel itself, for callers in a hot loop."""
    return cast(Function, getattr(function, "compiled", function))
