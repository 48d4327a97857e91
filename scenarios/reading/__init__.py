"""Reading tables of prices, returns and holdings, in the forms in which people download and save them.

Every file first becomes a grid of cells (`text`, `cells`). `numbers`, `dates` and `words` interpret single cells, and
`hints` holds the user's own settings. A history then passes through `reshaping`, `dated`, `columns`, `layout` and
`units`, under the control of `market`. A list of holdings passes through `statement`, `positions` and `reconciling`,
under the control of `holdings`.

A *row* or a *column* is an index into the grid. A *line* is the number that the user sees in the file. A *role* is what
a column holds, such as "date" or "shares".
"""
