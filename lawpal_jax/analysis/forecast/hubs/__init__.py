"""Files for forecast hubs that follow the hubverse's rules."""
