"""The paper's method, as it was published."""
