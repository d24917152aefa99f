"""Private. What kernels are made of: native structs and vectors, integer primitives, and compilation."""
