"""The foot of the page, which also does what only the browser can."""

import base64
from collections.abc import Callable
from typing import ClassVar

import param
from panel.custom import JSComponent

from sbios_app.widgets.styles import WEB, sheet


class Footer(JSComponent):
    """Explains what is under the pointer, switches the theme, and relays keys, downloads and the clipboard."""

    theme = param.String(sheet("theme"))
    keys = param.Boolean(doc="Whether the view in sight wants the arrow, page and zoom keys")
    shown = param.String(doc="The view in sight. From a click on another tab until then, the page says that it loads")
    query = param.String(doc="For the address bar, where it replaces the last and adds nothing to the history")
    notice = param.String()
    nouns = param.List(["voxel", "voxels"], doc="What the hints call the elements of the maps in view")

    _esm = WEB / "footer.js"
    _stylesheets: ClassVar = [sheet("footer")]

    def on_key(self, action: Callable[[str], object]) -> None:
        self.on_msg(lambda event: action(event.data["key"]))

    def download(self, name: str, data: bytes) -> None:
        self._send_msg({"name": name, "base64": base64.b64encode(data).decode("ascii")})

    def copy(self, text: str) -> None:
        self._send_msg({"copy": text})
