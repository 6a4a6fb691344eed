"""The constants that steer the plan and the heuristics. They change speed and quality, never a proof."""

# Which method `auto` picks.

# The largest searches worth enumerating: by subtrees (in leaves), directly, and with a sampled criterion.
MAX_LEAVES_TO_ENUMERATE = 2**29
MAX_DESIGNS_TO_ENUMERATE = 2**22
MAX_SAMPLED_DESIGNS_TO_ENUMERATE = 2**11
# A chunk is smaller the more a design costs to score. This many take a few seconds on a CPU.
QUICK_CHUNKS = 4096
# The largest space whose front is swept with `exact`.
MAX_DESIGNS_TO_SWEEP = 2**32
# Up to this many designs, branch and bound proves the cheapest one soon enough, and lists its ties too.
MAX_DESIGNS_TO_BRANCH = 2**26
# Past this many places, the first design comes from local search and not from the relaxation.
MAX_PLACES_TO_ROUND = 56
# Up to this many places, branch and bound is worth trying.
MAX_PLACES_TO_BRANCH = 300
# A proof can take for ever, so one that was not asked for by name stops after this many seconds.
PROOF_SECONDS = 60.0

# How a run keeps to its time limit.

# A step that is still running this many seconds after the time limit or Ctrl-C is abandoned.
GRACE_SECONDS = 1.0
# If there is no design after this share of the time limit, another thread looks for one to fall back on.
FALLBACK_SHARE = 0.3
# Without any design, a run waits this many seconds past its limit for the step under way, or for that thread.
LONGEST_WAIT = 20.0

# How the local search and the bound share the time.

# The local search ends after this many steps with no better design, and one more for each place.
PATIENCE = 40
# With more key streams than this, cutting planes on bounded gains are too slow to pass the convex relaxation.
MAX_KEYS_FOR_PLANES = 512

# The first design.

# The factors by which limits on variances are tightened in turn, until greedy steps give a feasible design.
TIGHTENINGS = 1.0, 2.0, 6.0, 30.0
# If they give none, a plant of up to this many places starts from its fullest design.
MAX_PLACES_FROM_FULLEST = 3000
# On a flowsheet of more streams, `greedy` starts from every meter on the graph.
MAX_STREAMS_FOR_DENSE_GREEDY = 500
# Up to this product of candidates and states cubed, `greedy` scores every move of a Kalman filter in full.
MAX_WORK_TO_SCORE_FILTERS = 2 * 10**8
# With this many states and places, a Kalman filter's relaxation is too slow to give the first design.
LARGE_FILTER = 24
# The most places of a dense model from which one pass gives up what is not needed.
MAX_PLACES_TO_PRUNE = 400

# The neighbourhoods of the local search.

# A plant of up to this many channels is one neighbourhood. A larger one has neighbourhoods of so many places.
WHOLE = 100
SMALLEST_NEIGHBOURHOOD, LARGEST_NEIGHBOURHOOD = 24, 80
# Rounds of annealing for each place of a neighbourhood, unless they would take more operations than this.
ROUNDS_PER_PLACE = 3
ANNEALING_WORK = 3e8
# The least useful sensors of the whole plant that join each neighbourhood, to pay for new ones in it.
SPARE = 8
# The most sensors outside a neighbourhood that join it because the same keys depend on them.
MAX_COUPLED = 40
# The most keys of one block that a neighbourhood keeps within their own limits.
MAX_KEYS = 128
# The most options of one place that a neighbourhood tries.
MAX_OPTIONS_PER_PLACE = 12

# Exchanges over all candidates.

# One step in so many anneals a neighbourhood. The others descend by exchanges from new starts.
ANNEAL_EVERY = 4
# The share of those starts that round the relaxation. The others replace at most so many sensors greedily.
ROUNDED_SHARE, MAX_PERTURBED = 0.6, 20
# A descent ends when this many times its last gain would not reach the best design.
HOPE = 2.0
MAX_EXCHANGE_PASSES = 200
MAX_EXCHANGE_BLOCKS = 8
# The most sensors whose exchanges one pass looks at.
MAX_LEAVING = 128
