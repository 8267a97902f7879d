"""Terms compiled to machine code, and what kernels need in order to call it. Start with ``program``."""
