"""The folders that a caller may read and write."""

from dataclasses import dataclass
from pathlib import Path

from sbios_engine.errors import InputError


@dataclass(frozen=True)
class Scope:
    """`roots` is None for a script or a shell, whose user may open whatever the system lets them."""

    roots: tuple[Path, ...] | None = None

    def allows(self, path: Path | str) -> bool:
        """Whether `path` lies under a root once links and `..` are resolved."""
        if self.roots is None:
            return True
        try:
            real = Path(path).resolve()
        except (OSError, RuntimeError, ValueError):
            return False
        return any(real.is_relative_to(root.resolve()) for root in self.roots)

    def check(self, path: Path | str, field: str | None = None) -> Path:
        """Return `path` made absolute, or refuse it. Its links are kept, since a name can carry the format."""
        absolute = Path(path).absolute()
        if not self.allows(absolute):
            roots = ", ".join(map(str, self.roots or ()))
            raise InputError(
                f"{path} is outside the folders that this dashboard may use ({roots}). "
                "Start it with `sbios app --root FOLDER` to add one.",
                field,
            )
        return absolute


ANYWHERE = Scope()
