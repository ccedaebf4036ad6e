"""`vmap` in bounded memory, over every device and host."""
