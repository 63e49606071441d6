"""Simulated rooms: generators, the Sionna RT tracer, and the jobs that make the corpus."""
