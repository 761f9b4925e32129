"""What a backend's kernels need. The mechanism is in the compiler, whose own mathematics has kernels too."""

from posdsl.compiler.compiled import dot, kernel, large_kernel

__all__ = ["dot", "kernel", "large_kernel"]
