"""The figures. A `draw_*` function draws onto given axes, and a `*_pictures` function makes a report's figures."""
