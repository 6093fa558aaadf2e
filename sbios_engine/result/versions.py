"""The version of a package, as results record it."""

from functools import cache
from importlib import metadata


@cache
def version_of(package: str) -> str:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return "unknown"
