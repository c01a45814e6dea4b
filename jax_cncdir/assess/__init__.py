"""What is asked of a result: tests, residuals and comparisons."""
