"""All that touches Numba and LLVM: kernels, their memory, and their machine code.

To write a part, read `kernels.py`, `records.py`, `addresses.py` and `arena.py`. To debug one, read `plain_python.py`.
"""
