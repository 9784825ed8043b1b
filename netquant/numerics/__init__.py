"""The arithmetic that kernels share: vectors, bits, random streams and the homogeneous norm."""
