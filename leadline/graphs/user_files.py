"""Importing a user's operator file, and the neighbours that it imports."""

import ast
import hashlib
import importlib.util
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from types import ModuleType

from leadline.errors import LeadlineError

MAX_NEIGHBOURS = 2000

_first_versions: dict[Path, str] = {}
_loaded: dict[str, str] = {}
"""The neighbours that were imported for an operator file, each with a digest of its files."""
_folders: list[str] = []


def _imported_names(path: Path) -> Iterator[str]:
    with suppress(SyntaxError, ValueError, RecursionError):  # importing it will say so
        for node in ast.walk(ast.parse(path.read_bytes())):
            if isinstance(node, ast.Import):
                yield from (alias.name.partition(".")[0] for alias in node.names)
            elif isinstance(node, ast.ImportFrom) and node.module and not node.level:
                yield node.module.partition(".")[0]


def neighbours(path: Path) -> dict[str, list[Path]]:
    """The modules and packages beside a file that it imports, directly or not, each with its files."""
    found: dict[str, list[Path]] = {}
    waiting = [path]
    while waiting:
        for name in set(_imported_names(waiting.pop())) - found.keys() - sys.stdlib_module_names - {"leadline"}:
            module, package = path.with_name(f"{name}.py"), path.with_name(name)
            if files := [module] if module.is_file() else sorted(package.rglob("*.py")) if package.is_dir() else []:
                found[name] = files
                waiting += files
        if sum(map(len, found.values())) > MAX_NEIGHBOURS:
            raise LeadlineError(f"{path} imports over {MAX_NEIGHBOURS} files beside it: install them as a package")
    return found


def _module_name(path: Path) -> str:
    """One for each content, so that its types stay identical across nodes, and an edit is seen in a notebook."""
    files = sorted({path, *(file for own in neighbours(path).values() for file in own)})
    return f"leadline_user_{_digest([path, *files])}"


def _digest(files: list[Path]) -> str:
    return hashlib.sha256(b"".join(bytes(file) + file.read_bytes() for file in files)).hexdigest()[:16]


def _prepare(path: Path) -> None:
    """Forget neighbours that were edited, or that were another folder's, as on a sweep's worker."""
    near = neighbours(path)
    for name, files in near.items():
        digest = _digest([*files, *(file for own in neighbours(files[0]).values() for file in own)])
        if name in sys.modules and name not in _loaded:
            continue
        if _loaded.get(name, digest) != digest:
            for stale in [one for one in sys.modules if one.partition(".")[0] == name]:
                del sys.modules[stale]
            _first_versions.pop(files[0], None)
        _loaded[name] = digest
        if files[0].stem == name and (used := sys.modules.get(_module_name(files[0]))):
            sys.modules.setdefault(name, used)  # a graph has named it too
    if near:  # after the installed packages, for imports within functions
        for folder in [one for one in _folders if one == str(path.parent) or not Path(one).is_dir()]:
            _folders.remove(folder)
            with suppress(ValueError):
                sys.path.remove(folder)
        at = min((sys.path.index(one) for one in _folders if one in sys.path), default=len(sys.path))
        sys.path.insert(at, str(path.parent))
        _folders.append(str(path.parent))
        importlib.invalidate_caches()


def import_file(path: Path) -> ModuleType:
    if not path.is_file():
        raise LeadlineError(f"there is no file {path}; paths are relative to the graph file")
    path = path.parent.resolve() / path.name
    _prepare(path)
    name, imported, whole = _module_name(path), sys.modules.get(path.stem), path.resolve()
    is_this_file = Path(getattr(imported, "__file__", None) or "").resolve() == whole
    if imported and is_this_file and _first_versions.setdefault(whole, name) == name:
        return imported  # the caller's own messages are then of the graph's types
    if name not in sys.modules:
        spec = importlib.util.spec_from_file_location(name, path)
        assert spec and spec.loader
        sys.modules[name] = module = importlib.util.module_from_spec(spec)
        first = [str(path.parent)] if str(path.parent) in _folders else []
        sys.path[:0] = first
        try:
            spec.loader.exec_module(module)
        except BaseException:
            del sys.modules[name]
            raise
        finally:
            for folder in first:
                sys.path.remove(folder)
    return sys.modules[name]
