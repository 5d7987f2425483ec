"""What limits the GPU kernels, counted without a GPU."""
