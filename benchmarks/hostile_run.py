"""Solve many hostile problems, check each against an independent reference, and list those that fail."""

import argparse
import faulthandler
import multiprocessing
import signal
import sys
import time
import traceback
import warnings
from collections import Counter
from collections.abc import Iterator
from importlib import import_module
from multiprocessing.pool import Pool
from pathlib import Path

sys.path.append(str(Path(__file__).resolve().parent.parent / "tests"))
SEEDS_A_FAMILY = 100_000  # each family's seeds start at the next multiple of this
# For each family of problems: its flag, the module in tests/ that draws and checks it, and how many are drawn.
FAMILIES = (
    ("count", "hostile", 3100),
    ("plans", "hostile_plans", 2000),
    ("models", "hostile_models", 1000),
    ("evaluations", "hostile_evaluations", 300),
    ("accounts", "hostile_accounts", 500),
    ("nested", "hostile_nested", 1000),
)
Outcome = tuple[int, str, str, float, float]  # seed, verdict, description, what today's trades lose, and seconds


def give_up(*_: object) -> None:
    raise TimeoutError("it took too long")


def check(job: tuple[int, int, str]) -> Outcome:
    import hostile
    from reference import NoReference

    (seed, patience, solver), began = job, time.perf_counter()
    warnings.simplefilter("ignore")
    warnings.simplefilter("error", RuntimeWarning)
    signal.signal(signal.SIGALRM, give_up)
    signal.alarm(patience)
    faulthandler.dump_traceback_later(2 * patience, exit=True)  # an alarm cannot interrupt HiGHS
    family, number = divmod(seed, SEEDS_A_FAMILY)
    module = import_module(FAMILIES[family][1])
    case = module.draw(number, solver)
    verdict, fault, regret = "solved", "", None
    try:
        if (regret := getattr(module, "check", hostile.check)(case)) is None:
            verdict = "rightly refused as infeasible"
    except hostile.Stalled:
        where = "with integers" if hostile.one_asset_today in case.problem.edits else "at the edge"
        where = "with hulls" if case.problem.risk else where
        verdict = f"stopped short {where}, with a true gap"
    except NoReference:
        verdict = "left out, as Clarabel failed"
    except Exception as error:
        place = traceback.extract_tb(error.__traceback__)[-1]
        verdict, fault = "FAILED", f"\n    {type(error).__name__}: {error} ({Path(place.filename).name}:{place.lineno})"
    signal.alarm(0)
    faulthandler.cancel_dump_traceback_later()
    return seed, verdict, case.label + fault, regret or 0.0, time.perf_counter() - began


def checked(pool: Pool, seeds: list[int], patience: int, solver: str) -> Iterator[Outcome]:
    """A problem that hangs ends its worker, and is found by its silence."""
    outcomes, waiting = pool.imap_unordered(check, [(seed, patience, solver) for seed in seeds]), set(seeds)
    for _ in seeds:
        try:
            outcome = outcomes.next(timeout=3 * patience)
        except multiprocessing.TimeoutError:
            sys.exit(f"{min(waiting)}: FAILED, as it hangs; {len(waiting)} in all have no verdict")
        waiting.discard(outcome[0])
        yield outcome


def limit_holds(seed: int) -> bool:
    import hostile

    warnings.simplefilter("ignore")
    return hostile.limit_holds(hostile.draw_sampled(seed))


def life_cycle_matches() -> bool:
    """The example's 80 years, against the grid."""
    from hedgetree.drivers import Options, solve
    from life_cycle_grid import life_cycle_example, solve_by_grid, years_of

    problem = life_cycle_example()["problem"]
    spending, _, best = solve_by_grid(years_of(problem), 1.02, 10, 1.0)
    result = solve(problem, Options(gap_bp=10))
    assert result.spending is not None
    value_error, spending_error = (
        result.certainty_equivalent / best - 1,
        result.spending / problem.wealth / spending - 1,
    )
    print(f"The life cycle's value is {1e4 * value_error:+.2f} bp from the grid's, and spending {spending_error:+.2%}.")
    return result.status == "converged" and abs(value_error) < 1e-3 and abs(spending_error) < 0.01


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    for flag, module, count in FAMILIES:
        parser.add_argument(f"--{flag}", type=int, default=count, help=f"the number of problems from tests/{module}.py")
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--seeds", type=int, nargs="+", help="just these")
    parser.add_argument("--solver", default="highs")
    parser.add_argument("--patience", type=int, default=300, help="seconds for one problem")
    parser.add_argument("--sampled", type=int, default=120, help="runs that measure the 95%% limit")
    arguments = parser.parse_args()
    counts = [getattr(arguments, flag) for flag, _, _ in FAMILIES]
    seeds = [family * SEEDS_A_FAMILY + seed for family, count in enumerate(counts) for seed in range(count)]
    seeds = arguments.seeds or [arguments.first + seed for seed in seeds]
    verdicts, regrets = Counter[str](), []
    with multiprocessing.get_context("spawn").Pool() as pool:
        for seed, verdict, text, regret, seconds in checked(pool, seeds, arguments.patience, arguments.solver):
            verdicts[verdict] += 1
            regrets.append(regret)
            if verdict == "FAILED" or "short" in verdict or seconds > 15 or arguments.seeds:
                print(f"{seed}: {verdict} in {seconds:.0f} s: {text}", flush=True)
        held = pool.map(limit_holds, range(0 if arguments.seeds else arguments.sampled), chunksize=1)
    print(", ".join(f"{count} {verdict}" for verdict, count in verdicts.most_common()))
    over = sum(regret > 1 for regret in regrets)
    print(f"Today's trades lose over 1 bp of today's wealth in {over}, and at most {max(regrets):.1f} bp.")
    if held:
        print(f"The 95% limit held in {sum(held)} of {len(held)} runs.")
    if not all(held):
        print("It failed at seeds:", *(seed for seed, holds in enumerate(held) if not holds))
    matches = bool(arguments.seeds or not arguments.plans) or life_cycle_matches()
    return int("FAILED" in verdicts or not matches)


if __name__ == "__main__":
    sys.exit(main())
