"""What `panel serve sbios_app` runs, once for each browser tab."""

import threading

import panel as pn

from sbios_app.dashboard import create_page
from sbios_engine.run.warm import compile_kernels

create_page().servable()

# Once for the server, so that the first run need not wait for the compiler.
if not pn.state.cache.get("compiling"):
    pn.state.cache["compiling"] = True
    threading.Thread(target=compile_kernels, name="sbios-compile", daemon=True).start()
