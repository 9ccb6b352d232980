"""Running the machine as a `lax.while_loop`, and rewriting that loop to suit XLA."""
