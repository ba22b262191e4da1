"""Speed, each figure beside its baseline in one run. `make bench`, or `make bench OPTIONS="evidence scale"`."""
