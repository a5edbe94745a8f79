"""The solver's tuned values. They decide how long a fit takes; the certificate decides whether it is right."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Tuning:
    # The path
    step_ratio: float = 0.75
    """A longer step in α is made through intermediate values, because small steps keep working sets small."""
    intermediate_tol: float = 2e-2
    """Those values only give warm starts."""
    intermediate_descent_tol: float = 1e-3
    """A descent that ends sooner leaves many coefficients that do not belong."""
    preview_below: float = 0.3
    """A long step to under this share of α₀ is first made loosely: columns that a dense fit misses cost it dearly."""
    first_window: int = 8
    """How many α the first pass checks. Few, until it is known how often candidates are missed."""
    widest_window: int = 16
    """Beyond this, a pass is bound by arithmetic and no longer by reading X."""
    null_iterations: int = 100_000
    """The fit that a path starts from gets at least so many, whatever `max_iter` is."""

    # Candidates
    fewest_candidates: int = 256
    """Fewer would save nothing, since a round trip costs as much."""
    candidates_per_nonzero: int = 6
    """Room for a window's growth of the support."""
    most_candidate_share: int = 6
    """Beyond one column in so many, their exact products cost more than further passes."""
    candidate_share: int = 32
    """One column in so many is cheap to keep beside a pass that reads them all, up to `most_idle_candidates`.
    Problems that share their passes each keep fewer."""
    most_idle_candidates: int = 50_000
    """Keeps the driver's memory from growing with the number of features."""
    safety: float = 2.5
    """Columns and rows within so many expected moves of their kink are taken in; a miss costs a pass or a round."""

    # Working sets
    few_entries: int = 30_000
    """Below this size, leaving rows out saves less than the extra rounds cost."""
    most_rows: float = 0.7
    """Beyond this share, all rows are taken, for the same reason."""
    rounds_that_drop: int = 5
    """Later rounds only add to the working set, so the search ends."""
    too_many_strays: float = 0.3
    """When rows outside change side by this share of those inside, the result is worse than the start."""
    resumed_change: float = 0.3
    """A solve that only adds missed columns moves θ and the fit by this share of a step in α."""
    next_change: float = 0.4
    """A round moves them by this share of the round before."""

    # Simplex
    simplex_support: int = 400
    """Up to here the simplex is at least as fast as the iteration."""
    simplex_support_if_packed: int = 160
    """The iteration is much faster on genotypes of `packed_rows` or more, and the simplex is not."""
    packed_rows: int = 5000
    simplex_support_if_slow: int = 1200
    """On ill-conditioned data it is faster for longer."""
    slow: int = 4
    """Iterations per coefficient that show such data."""
    simplex_bytes: int = 2**28
    """What the driver may gather for it."""
    exact: float = 1e-9
    """The simplex goes on to this gap, since its last pivots are cheap."""

    # The Halpern iteration
    first_goal: float = 2e-2
    """The gap at which the first exact evaluation shows whether the working set is right."""
    patience: int = 300
    """Iterations between exact evaluations, at least. It grows after a stall: hard problems need long epochs."""
    judge_every: int = 4
    """Iterations between estimates of the gap under a shared loss, whose value costs as much as its θ step."""
    first_weight: float = 3.0
    """ω before anything is learnt, for a response with a typical deviation of 1."""
    weight_after_descent: float = 1.0
    """ω for a θ that descent has already brought near its optimum."""
    weight_fall: float = 1e-2
    """ω stays above this share of its value when a round began. Near a perfect fit θ tends to zero and ω with it,
    and the long steps of β would then follow the rounding errors of Xᵀθ."""
    first_coupling: float = 0.7
    """L likewise. Too low a value is noticed and raised within a few steps."""
    coupling_decay: float = 0.9
    """Each start tries a longer step than the last, or L could only grow."""
    restart_sufficient: float = 0.2
    """Restart when the error has fallen to this share of its value at the last restart (Lu and Yang)."""
    restart_necessary: float = 0.8
    """Or when it is under this share and rising."""
    restart_artificial: float = 0.36
    """Or when the epoch is this share of all iterations."""
    unstable: float = 2.0
    """An error this many times that at the last restart is a mode that grows."""
    null_space: float = 1e4
    """Travel of β beyond this multiple of the fit's (in squares) is drift among equally good solutions."""
    reflection: float = 0.9
    """A full reflection damps nothing, so over a long epoch the errors of inexact steps could grow."""

    # Descent
    smoothing: float = 0.3
    """μ, in deviations of the residuals. It bounds the curvature where many tie, and hardly moves the optimum."""
    descent_gain: float = 2e-2
    """Descent ends when a step gains this share of `tol`. All later steps together gain some tens of times more."""
    descent_miss: float = 0.3
    """Columns that are left out may be worth this share of `tol`."""
    strides: tuple[float, ...] = (0.0, 0.9, 1.15, 1.45)
    """A ridge starts at the best of these multiples of its last step. Early on, each step is longer than the last."""
    descent_steps: int = 60
    """A bound for ill-conditioned data, on which further steps no longer change a score."""

    # The β step
    metric_ridge: float = 0.05
    """Keeps the Gram matrices well conditioned, so that few sweeps solve them."""
    gram_rows: int = 3072
    """Genotypes' correlations are taken from so many rows. Their error is then well below that of leaving out the
    correlations between runs."""
    rough_steps: int = 32
    """Every so many steps, products in float32 clear the errors that rough ones have added up."""
    roughest: float = 3e-3
    """If bytes miss more of a change of θ than this (in squares), as under very uneven weights, float32 is used."""
    most_sweeps: int = 100
    """A bound for degenerate runs; two or three are usual."""
    sweep_accuracy: float = 1e-3
    """Sweeps end when the last one moved this share of the step (in squares). Reflection amplifies the error of an
    inexact step, so the share shrinks as the iteration goes on."""
    strong_ridge: float = 0.02
    """Per row. From here on a ridge conditions the problem better than the Gram matrices do, at less cost."""
    power_steps: int = 3
    """For that ridge's metric. What they miss of the top eigenvalue, the learnt step size makes up for."""
    bytes_an_entry: float = 0.5
    """A step reads its panel from cache. Per entry that takes at most as long as so many bytes of a pass."""

    # Algorithm 1
    plain_check_every: int = 25
    """An exact evaluation costs about two iterations."""


TUNING = Tuning()
