"""The page's line to its server: how far behind the browser is, and what the browser does when the line is cut."""

import time
from collections.abc import Callable
from typing import Any, ClassVar

import param
from panel.custom import JSComponent

from sbios_app.widgets.styles import WEB, sheet

_PULSE_SECONDS = 2.0
_LONGEST_REST = 1.0  # seconds


class Connection(JSComponent):
    """The browser answers each pulse once it has painted all that came before it. With no pulse, it warns the user."""

    pulse = param.Integer()
    kept = param.String(doc="Text that the tab keeps over a reload, out of its address and its history")

    _esm = WEB / "connection.js"
    _stylesheets: ClassVar = [sheet("connection")]

    def __init__(self, restore: Callable[[str], object]) -> None:
        """`restore` is called with what the tab kept before it was loaded again."""
        super().__init__()
        self._restore = restore
        self._pulsed = 0.0
        self._awaited: tuple[int, float] | None = None  # the pulse behind the last frame, and when that was sent
        self._rest_until = 0.0
        self.on_msg(self._heard)

    @property
    def ready(self) -> bool:
        """Whether the browser has painted the last frame, and has had as long again for the user."""
        return self._awaited is None and time.monotonic() >= self._rest_until

    def frame_sent(self) -> None:
        self._send_pulse()
        self._awaited = self.pulse, self._pulsed

    def keep_alive(self) -> None:
        if time.monotonic() - self._pulsed >= _PULSE_SECONDS:
            self._send_pulse()

    def _send_pulse(self) -> None:
        self._pulsed = time.monotonic()
        self.pulse += 1

    def _heard(self, event: Any) -> None:
        if "kept" in event.data:
            self._restore(str(event.data["kept"]))
        elif self._awaited and event.data["painted"] >= self._awaited[0]:
            now = time.monotonic()
            self._rest_until = now + min(now - self._awaited[1], _LONGEST_REST)
            self._awaited = None
