"""Data as people have them: tables, columns and formulas, checked and turned into numbers.

A formula goes one way: `syntax` makes a tree of its text, `terms` makes terms of the tree,
`variables` evaluates what the terms are made of, and `coding` and `groupings` make the columns.
`model_frame.ModelFrame` takes the first three steps, and `formula.Design` the last.
"""
