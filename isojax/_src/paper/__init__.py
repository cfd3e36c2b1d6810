"""Francis Bach's *Efficient Algorithms for Non-convex Isotonic Regression through Submodular
Optimization*, with one file for each idea. They are listed in the paper's sequence.

| Section | File | Idea |
|---|---|---|
| 2, 3 | `measures` | Measures, stochastic dominance, and the extension h of H to measures |
| 3 | `order_penalty` | The order as a penalty |
| 4.1 | `extension` | The extension f↓ on a grid, and the greedy algorithm for its subgradient |
| 4.1, 4.2 | `subgradient` | The projected subgradient method |
| 4.1, 4.2 | `frank_wolfe` | Frank-Wolfe on the dual of the strongly convex problem |
| 4.2 | `discretize` | From H on a box to F on a grid |
| 4.2, 4.3, 5.1 | `guarantees` | How many levels and steps suffice |
| 4.4 | `cone` | The projection onto S ∩ T, as one isotonic regression |
| 4.4 | `divide_and_conquer` | That isotonic regression, by a sequence of minimum cuts |
| 4.4 | `dykstra` | The projection onto S ∩ T, by alternating projections |
| 4.4 | `separable` | Separable problems, by one cut or one projection |
| 5, 5.1, B | `taylor`, `unit_box` | The least value in a cell, from a Taylor expansion |
| 5.2, C | `relaxation`, `host_relaxation` | Quadratics, by a semidefinite relaxation |

The paper's symbols have these names here.

| Symbol | Name | Meaning |
|---|---|---|
| H | `fun` | The submodular function on a box. In `extension`, `fun` is F. |
| F | `oracle.value` | H as a function of integer levels. `discretize.Oracle` holds it. |
| E | `order`, or its `graph` | The edges (i, j), each of which demands xᵢ ≥ xⱼ |
| k, z | `num_levels`, `levels` | The number of levels, and one from 0 to k - 1 for each variable |
| ρ | `survival` | An n × (k - 1) matrix, in which ρᵢⱼ is the chance that zᵢ ≥ j |
| w | `subgradient` | A subgradient of f↓, in the shape of ρ |

The columns of ρ are numbered from 1 in the paper, and from 0 in the code. In the annotations,
`*shape` is the shape of `x`, whose n entries need not form a vector. The public `discretize` and
`measures` use `levels` for the k real values of a grid. The paper's chains fall, but `orders.chain`
rises by default, and so does the order that `cone` and `separable` take if they are given none.

This package imports only `core`, of which a reader needs to know little:

- `checks` refuses bad arguments, and `interruptible` lets Ctrl-C through. `while_loop` and `scan`
  are those of `jax.lax`. `sequential` and `vectorized` say whether a solver must run on a CPU, or
  can also run on an accelerator, where `in_vector_code()` is true. Neither changes a result.
- An `Order` maps the entries of `x` to the nodes of a `Graph`, which is `graph_of(order)`. Its
  `kind` is a chain, a forest, a two-dimensional lattice, or any other acyclic graph. In each edge
  (i, j), the node i has the higher number.
- Unlike the paper's E, an order may demand that some entries be equal. Those are **tied**, and
  share a node. `collect` adds up entries by node, and `spread` gives each entry its node's value.
  On a rising chain both are the identity.
- `kernels` has what the paper takes as given. `values_along` evaluates F at z = 0, and then after
  each of a sequence of variables has risen by one level. `pav` pools adjacent violators.
  `two_levels.upper_set` is one minimum cut, and `choose` solves a separable problem.
"""
