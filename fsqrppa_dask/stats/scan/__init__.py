"""The rank score test of every feature at several levels, for any number of traits in one pass over X.

`scanner` makes a trait ready: `working` puts it on its scale, and `null` fits the model without features, from `ranks`
and `strata`. `relatives` gives it polygenic `offsets`, which are fitted, or read by `saved_offsets` or `regenie`.

`streaming` sends X through the tests. On the worker that reads a block, `products` and `sums` reduce it, and
`testing` makes the tests, with tails from `atoms` and `saddlepoint`. `shifting` takes a closer look at clear effects,
and `columns` names the results.

`scanning` gathers that in a table. `writing` has the workers turn it into text for a `scan_file`, with a `digest` of
what it shows, and `many` does so for a table of traits. `loci` finds the signals, and measures `linkage`.
"""
