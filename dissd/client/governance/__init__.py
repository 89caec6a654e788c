"""What may leave a hospital: its policy, its ledger and its audit log."""
