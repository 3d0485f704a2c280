"""Root parallelism, with one driver for threads and processes; and many decisions in one call."""
