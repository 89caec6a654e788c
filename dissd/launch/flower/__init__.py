"""Running under `flwr run`, in Flower's simulation engine or on a SuperLink."""
