"""Configs and commands. No statistics."""
