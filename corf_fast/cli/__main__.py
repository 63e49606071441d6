"""`python -m corf_fast.cli`, which is also what `torchrun -m` starts."""

from corf_fast.cli import main

main(prog_name="corf-fast")
