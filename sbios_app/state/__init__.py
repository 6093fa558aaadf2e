"""What the dashboard knows, as plain objects. Nothing here imports Panel, Bokeh or HoloViews."""
