"""The ways to solve the three problems of a round of the general search. Read `base` first.

| Module | For | Method |
|---|---|---|
| `streamed` | Chains and forests | One sweep of a dynamic program, with no slope stored |
| `by_cuts` | Any other order | Three minimum cuts |
| `penalized` | Any order, with a penalty on the edges | Three dynamic programs, or three cuts |

`choose` picks one of them for a problem. `in_turn` has what the last two share, and `marginals` has
the loops over costs that a penalty needs on a forest.
"""
