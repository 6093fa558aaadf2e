"""The style sheets and scripts in web/."""

import json
from functools import cache
from pathlib import Path

WEB = Path(__file__).parent / "web"


@cache
def sheet(name: str) -> str:
    return (WEB / f"{name}.css").read_text(encoding="utf-8")


def hinted(hint: str) -> list[str]:
    """A style sheet that makes the footer show `hint`, our own words only, for a component and all inside it."""
    return [f":host {{ --hint: {json.dumps(hint, ensure_ascii=False)}; }}"] if hint else []
