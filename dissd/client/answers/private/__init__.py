"""A site's answer under --private: its rows, their bounded parts, and the noise."""
