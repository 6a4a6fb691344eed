"""What can be counted about the GPU path on a machine with no GPU."""
