"""What `panel serve sbios_app` runs, once for each browser tab."""

from sbios_app.dashboard import create_page

create_page().servable()
