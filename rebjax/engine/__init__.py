"""Run schemes and solvers at scale: kernels, tiles, devices, executors and progress."""
