"""The named tuples of arrays that the moves read and write, and the kernels that maintain them."""
