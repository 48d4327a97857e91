"""The numerical tolerances and limits that several parts of hedgetree share, each with one name for one meaning.

Amounts are multiples of initial wealth, so a tolerance of 1e-9 is a tenth of a cent in a million. A constant that tunes
one algorithm stands beside that algorithm instead.
"""

BASIS_POINT = 1e-4
LITTLE_MONEY = 1e-3  # an amount that serves as a scale is never taken to be smaller than this

# How exact numbers are, from the finest to the coarsest.
TINY = 1e-300  # stands in for 0 in a denominator or a logarithm
ZERO = 1e-12  # a smaller amount or coefficient is floating-point noise
OPTIMUM_ERROR = 1e-11  # the rounding in an LP's optimum, for each unit of money in the LP; bounds are raised by this
LP_TOLERANCE = 1e-9  # HiGHS may miss a row by this much, so a smaller amount of money counts as none
BOUND_ALLOWANCE = 2 * LP_TOLERANCE  # every proved bound is raised by this, since LP optima are no more exact
STATE_TOLERANCE = 2e-8  # a state that is nearer than this to a feasible state counts as feasible
LOOSE_LP_TOLERANCE = 1e-7  # the tolerance of HiGHS on a retry, and the default of other LP solvers
RULE_TOLERANCE = 5 * LOOSE_LP_TOLERANCE  # a policy may miss a rule, or the utility's floor, by this much
FINAL_CHECK_TOLERANCE = 1e-6  # the last check of a result allows its value to be wrong by this much

# The share of wealth that a stage problem's decision may waste.
POLICY_TOLERANCE = 1e-6  # for the decisions of the policy that a user keeps
ROUGH_TOLERANCE = 2e-4  # for decisions that hardly affect the policy's value

# Distances above the utility's floor, which is the amount at which utility stops being defined.
ON_THE_FLOOR = ZERO  # an amount is lifted this far before its utility is worked out
NEAR_THE_FLOOR = LP_TOLERANCE  # an LP cannot tell a nearer amount from the floor
POLICY_CLEARANCE = 5e-8  # a lattice's policy stays this far above, so that an LP's rounding cannot ruin the investor
REFERENCE_CLEARANCE = 1e-6  # utility is scaled only at amounts that are at least this far above

# How steep the lines in an LP may be. Near the floor, marginal utility grows without limit.
RESCALE = 100.0  # an LP is restated at a new reference once marginal utility has changed by this factor
STEEPEST_ROW = 100.0  # a row with a larger coefficient is divided until its largest coefficient is this
STEEP_TANGENT = 1e3  # in place of a steeper tangent, a stage problem looks for a gentler one at a richer state
STEEPEST_COST = 1e6  # a larger cost would swamp the rest of an LP's objective
STEEPEST_CUT = 1e7  # a steeper cut would make a feasible LP look infeasible
HUGE = 1e9  # the ceiling of any column or cost; the ceiling keeps an LP bounded before the LP has cuts
