"""Multiple imputation at the coordinator: which columns get a model, and fitting those models."""
