"""All that touches Numba and LLVM: kernels, their memory, and their machine code."""
