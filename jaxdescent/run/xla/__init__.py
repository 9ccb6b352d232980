"""XLA runs the machine as a `lax.while_loop`, which is first rewritten to suit it."""
