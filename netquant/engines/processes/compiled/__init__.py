"""All that a process does for each tick, as kernels. In Python, the tick's format cost twice as much as sending it.

`lockstep.py` drives a simulation under the virtual clock, and `pacing.py` under the real one. Both move ticks along
`routes.py`, which rests on `transport.py` and `tick_format.py`.
"""
