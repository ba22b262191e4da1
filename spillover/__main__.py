from spillover.cli import run

run()
