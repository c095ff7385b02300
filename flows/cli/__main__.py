"""`python -m riskset.flows.cli`, for when the `riskset` command is not on the path."""

from riskset.flows.cli.main import main

main()
