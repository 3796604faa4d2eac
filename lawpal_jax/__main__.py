from lawpal_jax.cli.main import app

app(prog_name="lawpal")
