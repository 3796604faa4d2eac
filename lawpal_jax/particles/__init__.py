"""One SMC driver, and its proposals."""
