"""Compares keywell with Synapse on seeded events and rooms. `scripts/test comparison` runs it."""

# Synapse's modules import each other in a circle, which works only if it starts here.
import synapse.event_auth  # noqa: F401
