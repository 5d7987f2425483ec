"""Time and memory on the CPU, and the peers that they are compared with."""
