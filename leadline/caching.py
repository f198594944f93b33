"""Remembering what has been worked out about a class."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

Function = TypeVar("Function", bound=Callable[..., Any])


def per_class(function: Function) -> Function:
    """`functools.cache`, keeping the signature: type checkers do not see that a class is hashable."""
    return cast(Function, functools.cache(function))
