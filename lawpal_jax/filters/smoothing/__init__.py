"""The moment filters' variables given all the counts."""
