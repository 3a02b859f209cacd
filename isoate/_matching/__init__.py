"""Our extensions of the paper's match, which build on `isoate._paper`.

`blocks.find_match` runs the paper's steps under the user's `options`, with exact `strata`,
`trimming` and the `joining` of blocks. `adjustment` is ``adjust=``. `influence` assembles the
variance from m, M and A, and from the small-sample terms of `leverage` and `clusters`.
"""
