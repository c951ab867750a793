"""Where the kernel runs. A target gives it its numbers, its tables and its launch."""
