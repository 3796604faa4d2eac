"""The model and the config that ``lawpal init`` writes."""
