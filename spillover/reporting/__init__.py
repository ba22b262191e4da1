"""Results put into words, tables and pages, for the terminal, the JSON summary and the HTML report."""
