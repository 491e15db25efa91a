"""Folds, held-out sums, the chain of corrections, and the interval.

The paper applies its operator to the whole of Q, once for each row. Here τ is a product of two
short vectors, so the operator only moves a vector θ, and the U-statistic is a mean of products of
small matrices. That is "the chain":

    η(1)     = E_G Q̄ + mean of w δ
    η(m + 1) = η(m) + mean of hᵀ M … M d, with m - 1 factors M

Symbols:
    x, s', x₀: A row's state and action, its next state, and the pair that τ sets out from.
    π, b: The target policy and the logging policy. b at the logged action is the propensity.
    γ: A row's discount, which is 0 if its episode terminated there.
    f̄(s): The mean of f(s, a) over π's actions.
    G: The distribution of start states.
    w: ω / (1 - γ). With that factor folded in, γ = 1 works where episodes end.
    u, v: τ's two towers: τ(x; x₀) / (1 - γ) = u(x) · v(x₀).
    δ, g: The TD error r + γ Q̄(s') - Q(x), and v(x) - γ v̄(s').
    d, M, h: u δ, I - u gᵀ, and E_G v̄ - w g.
    θ: The coefficients of a correction to Q, which becomes Q + vᵀθ.

Words:
    sampling unit: What is never split: a `unit`, an episode, or a stretch of a long episode.
    bucket: The sampling units of a large log whose keys hash alike.
    cluster: One or more sampling units or buckets. Each has one score.
    block: Several clusters of one fold. The U-statistic runs over tuples of distinct blocks.
    score: The slope of the estimate in one cluster's weight: its part in the error.
    target: One thing to value: a policy, in one outcome, from one segment's start states.
    moments: Sums over training rows, from which a model's linear part is solved.
    basis: The features of the state that the default learners share.
    effective horizon: The expected discounted number of steps.
"""
