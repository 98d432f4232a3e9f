"""A function or class that exists only in memory, as in a notebook: its hash, and a copy for workers."""

import hashlib
import inspect
import io
import marshal
import sys
import sysconfig
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

from distheat.core.plugins.sources import gather

_INSTALLED = tuple({sysconfig.get_path(kind) for kind in ("stdlib", "purelib", "platlib")})
# What Python, dataclasses and Flax add to a class. It follows from the rest, and holds memory addresses.
_DERIVED = ("__dict__", "__weakref__", "__module__", "__doc__", "__firstlineno__", "_abc_impl", "_state")


def is_installed(path: str) -> bool:
    """Whether the file belongs to Python or to an installed package."""
    return path.startswith(_INSTALLED) or "site-packages" in Path(path).parts


def own_modules(value: Any) -> list[ModuleType]:
    """The modules behind `value` that are the user's own files, which a worker may not have."""
    walker = _Walker()
    walker.add(value)
    return list(walker.modules.values())


def object_digest(value: Any) -> str:
    """A hash of an object's code, and of every value, function and class that the code refers to.

    It does not change with the cell or the line that the code stands in, so a new session finds old results.
    """
    walker = _Walker()
    walker.add(value)
    return walker.digest.hexdigest()[:16]


def for_workers(value: Any) -> bytes:
    """A pickle in which code keeps the name of its file or cell, so that a message can point to it."""
    import cloudpickle

    class Pickler(cloudpickle.Pickler):
        def reducer_override(self, part: Any) -> Any:
            if isinstance(part, CodeType):  # cloudpickle would call every file "<dynamic-code>"
                return marshal.loads, (marshal.dumps(part),)
            return super().reducer_override(part)

    Pickler(stream := io.BytesIO()).dump(value)
    return stream.getvalue()


class _Walker:
    """Hashes all that an object refers to, and collects the user's own modules on the way."""

    def __init__(self) -> None:
        self.digest = hashlib.sha256()
        self.modules: dict[str, ModuleType] = {}
        self._seen: dict[int, tuple[int, Any]] = {}  # each value is kept, so that its id is not used again

    def add(self, value: Any) -> None:
        """Take a value and its parts into the hash."""
        if value is None or isinstance(value, str | bytes | int | float | complex):
            self.digest.update(f"{value!r};".encode())
        elif id(value) in self._seen:
            self.add(self._seen[id(value)][0])
        else:
            if not isinstance(value, tuple | frozenset):  # whether equal ones are shared is up to Python
                self._seen[id(value)] = len(self._seen), value
            parts = list(self._parts(value))
            self.add(f"{type(value).__name__} of {len(parts)}")
            for part in parts:
                self.add(part)

    def _parts(self, value: Any) -> Iterator[Any]:
        if isinstance(value, ModuleType):
            yield from self._module(value)
        elif isinstance(value, CodeType):
            yield from (value.co_code, value.co_consts, value.co_names, value.co_varnames)
        elif isinstance(value, dict):
            yield from value.items()
        elif isinstance(value, list | tuple):
            yield from value
        elif isinstance(value, set | frozenset):
            yield from sorted(map(object_digest, value))
        elif isinstance(value, partial):
            yield from (value.func, value.args, value.keywords)
        elif isinstance(value, MethodType):
            yield from (value.__func__, value.__self__)
        elif isinstance(value, property):
            yield value.fget
        elif _is_from_a_library(value):
            yield from (value.__module__, value.__qualname__)
        elif isinstance(value, type):
            self._note_module(value)
            yield value.__bases__
            fields = getattr(value, "__dataclass_fields__", {})
            yield [(name, field.default, field.default_factory) for name, field in fields.items()]
            yield {
                name: member
                for name, member in vars(value).items()
                if name not in _DERIVED and (not name.startswith("__") or _is_written_out(member))
            }
        elif isinstance(value, FunctionType) and not _is_library_code(value):
            self._note_module(value)
            used = {
                name: value.__globals__[name] for name in _names(value.__code__) if name in value.__globals__
            }
            yield from (value.__code__, value.__defaults__, value.__kwdefaults__, used)
            yield [cell.cell_contents for cell in value.__closure__ or ()]
        elif isinstance(value, FunctionType):  # made by a library: a wrapper, or an initialiser of Flax's
            yield getattr(value, "__wrapped__", None) or value.__code__
            if not hasattr(value, "__wrapped__"):
                yield [cell.cell_contents for cell in value.__closure__ or ()]
        elif callable(value) and hasattr(value, "__wrapped__"):
            yield value.__wrapped__
        else:
            yield from _state(value)

    def _module(self, module: ModuleType) -> Iterator[Any]:
        yield module.__name__
        if _is_own_file(module):
            self.modules[module.__name__] = module
            path = Path(module.__file__ or "")
            root = path.parents[module.__name__.count(".") + (path.name == "__init__.py")]
            yield sorted(source.text for source in gather(root, module.__name__, path).values())
            # As imported, which may be older than the file.
            yield {name: member for name, member in vars(module).items() if not name.startswith("__")}

    def _note_module(self, value: Any) -> None:
        if (module := sys.modules.get(value.__module__)) and _is_own_file(module):
            self.modules[module.__name__] = module


def _is_own_file(module: ModuleType) -> bool:
    path = getattr(module, "__file__", None) or ""
    ours = module.__name__.partition(".")[0] in ("__main__", "distheat")
    return path.endswith(".py") and not ours and not is_installed(path)


def _is_from_a_library(value: Any) -> bool:
    """Whether an installed package, or distheat, offers it under its own name."""
    name = getattr(value, "__qualname__", None)
    module = sys.modules.get(getattr(value, "__module__", None) or "")
    if module is None or module.__name__ == "__main__" or _is_own_file(module) or not isinstance(name, str):
        return False
    return "<locals>" not in name and (isinstance(value, type) or getattr(module, name, None) is value)


def _is_library_code(function: FunctionType) -> bool:
    return is_installed(function.__code__.co_filename) or function.__code__.co_filename.startswith("<frozen")


def _is_written_out(member: Any) -> bool:
    """Whether a special method is the user's own, and not one that a dataclass generated."""
    function = inspect.unwrap(member) if callable(member) else None
    return isinstance(function, FunctionType) and "__create_fn__" not in function.__code__.co_qualname


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)


def _state(value: Any) -> Iterator[Any]:
    """Any other object, such as an array or a fitted model, as the parts from which Python would copy it."""
    try:
        reduced = value.__reduce_ex__(4)
    except TypeError:  # a lock or an open file, say, which decides no result
        yield type(value)
        return
    if isinstance(reduced, str):
        yield reduced
    else:
        yield from (list(part) if isinstance(part, Iterator) else part for part in reduced)
