"""The ways to solve the three problems of a round of the general search. Read `base` first.

| Module | For | Method |
|---|---|---|
| `streamed` | Chains and forests | One sweep of a dynamic program, with no slope stored |
| `by_cuts` | Any other order | Three minimum cuts |
| `quadratic` | Any order, with a quadratic penalty | Three dynamic programs, or three cuts |

The first two also take a penalty with a kink. `choose` picks one of them for a problem. `in_turn`
has what the last two share, and `marginals` has the loops that the last needs on a forest.
"""
