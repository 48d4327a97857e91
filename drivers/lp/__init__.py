"""The LP engine: Pyomo stages compiled to matrices, stacked, and solved by HiGHS."""
