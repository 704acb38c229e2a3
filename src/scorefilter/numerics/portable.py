"""Pickling for objects that hold users' functions."""

import io
import pickle
from typing import Any, Self

import cloudpickle


class Portable:
    """An object that the plain `pickle` can send to a worker, lambdas and closures included."""

    def __reduce__(self) -> tuple[Any, ...]:
        buffer = io.BytesIO()
        _Pickler(buffer).dump(self)
        return pickle.loads, (buffer.getvalue(),)

    def __copy__(self) -> Self:
        twin = _blank(type(self))
        vars(twin).update(vars(self))
        return twin


class _Pickler(cloudpickle.Pickler):
    def reducer_override(self, obj: Any) -> Any:
        # Calling `__reduce__` here would never end for a closure that refers to its owner.
        if isinstance(obj, Portable):
            return _blank, (type(obj),), obj.__getstate__()
        return super().reducer_override(obj)


def _blank(kind: Any) -> Any:
    return object.__new__(kind)
