"""What `panel serve sbios_app` runs, once for each browser tab."""

import gc
import threading

import panel as pn

from sbios_app.dashboard import create_page
from sbios_engine.run.warm import compile_kernels

# Once for the server, as in `sbios app`.
if not pn.state.cache.get("started"):
    pn.state.cache["started"] = True
    gc.freeze()
    threading.Thread(target=compile_kernels, name="sbios-compile", daemon=True).start()

create_page().servable()
