"""What `.ci/accelerator` runs: checks of a GPU against the CPU, and then timings."""
