"""Who is speaking: keys, certificates, the roster and signatures."""
