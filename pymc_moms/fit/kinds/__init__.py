"""The kinds of selectable variable, a file for each, behind the one interface of `base.Variable`.

Results see a variable as three lists, which each kind fills in its own way:

============  ======================  ====================  ===============================
list          meaning                 in a `TermSelection`  in a `SubspaceChoice`
============  ======================  ====================  ===============================
*terms*       what has a probability  groups of elements    each subspace of each element
*estimands*   what has a mean         the elements          an element, given its subspace
*choices*     what a model decides    whether a term is in  which subspace holds an element
============  ======================  ====================  ===============================

The effect of a test has a term for each comparison of two hypotheses, and no models.

A new kind needs a `Record` that `read_record` knows, a `Variable`, and an entry in
`variables._KINDS`.
"""
