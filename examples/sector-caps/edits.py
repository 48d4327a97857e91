import pyomo.environ as pyo

SECTORS = {"technology": ["AAPL", "MSFT"], "health": ["JNJ", "UNH"], "other": ["KO", "XOM"]}


def edit(stage):
    total = sum(stage.holding[a] for a in stage.assets) + stage.cash
    stage.sector_cap = pyo.Constraint(
        list(SECTORS), rule=lambda _, sector: sum(stage.holding[a] for a in SECTORS[sector]) <= 0.35 * total
    )
