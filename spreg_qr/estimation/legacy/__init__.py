"""What only ``smooth=False``, the procedure of version 0.1.0, uses. Private."""
