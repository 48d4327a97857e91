"""Reading a problem file, and the files that it names, into a `Problem`.

The steps are, in order:

1. `problem_text.py` parses the TOML against `schema.py`, after `changes.py` has applied any --set.
2. `market.py` reads the prices or returns, and makes the scenarios.
3. `portfolio.py` reads today's holdings, and values them at the market's prices.
4. `problem_file.py` adds the objective, the limits and the edits, and builds the `Problem`.

Only the last step imports Pyomo, so mistakes in the file are reported quickly.
"""
