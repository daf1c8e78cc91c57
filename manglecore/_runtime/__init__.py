"""What all the other packages stand on: compiling kernels, arrays, threads and safe writing."""
