"""Failures that a user can act on. Their text is shown as it is, with no traceback."""

from collections.abc import Iterable


class SbiosError(Exception):
    """Base of every expected failure. `field` names the setting at fault, where there is one."""

    def __init__(self, message: str, field: str | None = None) -> None:
        super().__init__(message)
        self.field = field


class InputError(SbiosError):
    """A table, image, setting or folder that can't be used as it is."""


class RunError(SbiosError):
    """A run that began and could not go on: divergence, a full disk, a lost cluster."""


class DiskFull(InputError, RunError):
    """No room for the work, found before it began."""


def listing(items: Iterable[str], most: int = 200) -> str:
    """Offenders as indented lines, to follow a sentence that ends in a colon."""
    lines = list(items)
    rest = [f"and {len(lines) - most:,} more"] if len(lines) > most else []
    return "".join(f"\n  {line}" for line in lines[:most] + rest)
