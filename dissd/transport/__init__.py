"""How messages travel: Flower's records, gRPC, signatures and masks."""
