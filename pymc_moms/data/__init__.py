"""Users' tables, read and checked. Each file imports only those above it.

- `columns` decides whether one column holds numbers, a factor or a mistake.
- `cautions` recognizes likely mistakes in a whole table, such as a wrong header or a row of totals.
- `frames` turns any kind of table into a pandas frame, and finds its complete rows.
"""
