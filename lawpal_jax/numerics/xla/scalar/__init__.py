"""A small filter as arithmetic on scalars, without its structural zeros and unread variables."""
