"""Settings as people type them: flags, lists between commas, numbers, and paths."""

import os
import re
import shlex
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field


def _split(value: Any) -> Any:
    """'a, b' as a tuple. A comma between backticks is part of a name."""
    if isinstance(value, str):
        return tuple(part.strip() for part in re.findall(r"(?:`[^`]*`|[^,])+", value) if part.strip())
    return () if value is None else value


def _text(value: Any) -> Any:
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def _number_or_text(value: Any) -> Any:
    try:
        return float(value)
    except (TypeError, ValueError):
        return _text(value)


def _neighbours(value: Any) -> Any:
    return {"6": "faces", "26": "corners"}.get(str(value), value)


Connectivity = Annotated[Literal["auto", "faces", "corners"], BeforeValidator(_neighbours)]
Names = Annotated[tuple[str, ...], BeforeValidator(_split)]
Pair = Annotated[tuple[float, float], BeforeValidator(_split)]
Positive = Annotated[float, Field(gt=0)]
GammaPrior = Annotated[tuple[Positive, Positive], BeforeValidator(_split)]
Location = Annotated[str, BeforeValidator(_text)]
NumberOrText = Annotated[float | str | None, BeforeValidator(_number_or_text)]


def pair_of(path: str) -> list[str]:
    """The two paths of LEFT,RIGHT, or else the one path, whose name may have a comma too."""
    parts = path.split(",")
    paired = len(parts) == 2 and all(parts) and not parts[1].isdigit() and not os.path.lexists(path)
    return parts if paired and os.path.isfile(os.path.expanduser(parts[0])) else [path]  # noqa: PTH111, PTH113


def absolute(path: str) -> str:
    """`path`, or each of LEFT,RIGHT, as it holds from any working folder."""
    return ",".join(str(Path(one).expanduser().absolute()) for one in pair_of(path))


def as_text(value: Any) -> str:
    """As it would be typed: the inverse of `_split`."""
    if isinstance(value, tuple):
        return ",".join(f"`{part}`" if "," in part and "`" not in part else part for part in map(str, value))
    return "" if value is None else str(value)


def flag(name: str) -> str:
    """A setting's name on the command line."""
    return "--" + name.replace("_", "-")


def fit_command(table: str, options: dict[str, Any], out: str) -> str:
    words = ["sbios", "fit", f"./{table}" if table.startswith("-") else table]
    for name, value in options.items():
        words += [flag(name)] if value is True else [flag(name), as_text(value)]
    return shlex.join([*words, "--out", out])
