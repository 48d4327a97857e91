"""A quarter of each withdrawal from the pension is free of tax. The lifetime limit on such money is left out."""

TAX_FREE_SHARE = 0.25


def edit(stage):
    stage.other_income -= TAX_FREE_SHARE * stage.accounts["sipp"].withdrawal
