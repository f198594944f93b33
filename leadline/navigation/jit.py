"""Numba kernels that cost nothing until the first call, so that commands which run no graph start fast."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

Function = TypeVar("Function", bound=Callable[..., Any])


class _Kernel:
    def __init__(self, function: Callable[..., Any], signature: str) -> None:
        self._function, self._signature = function, signature
        functools.update_wrapper(self, function)

    @functools.cached_property
    def compiled(self) -> Any:
        import numba

        # Numba resolves the kernels that this one calls through its globals.
        names = self._function.__globals__
        for name in self._function.__code__.co_names:
            if isinstance(names.get(name), _Kernel):
                names[name] = names[name].compiled
        try:
            return numba.njit(self._signature, cache=True, error_model="numpy")(self._function)
        except RuntimeError:  # nowhere to keep the cache
            return numba.njit(self._signature, error_model="numpy")(self._function)

    def __call__(self, *arguments: Any) -> Any:
        return self.compiled(*arguments)


def kernel(signature: str) -> Callable[[Function], Function]:
    """Compile for one signature. A kernel calls only kernels of its own file: numba's cache watches no other."""
    return lambda function: cast(Function, _Kernel(function, signature))


def direct(function: Function) -> Function:
    """The compiled kernel itself, for callers in a hot loop."""
    return cast(Function, getattr(function, "compiled", function))
