"""Before a fit: agreeing on columns, standardising, and the pool."""
