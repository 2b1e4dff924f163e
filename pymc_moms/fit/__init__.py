"""What a fit holds, and how it is read. docs/format.md specifies the stored form.

- `groups`: getting and setting a fit's groups, under either version of ArviZ.
- `slabs`, `record`: the typed description of each selectable variable's prior, stored in the fit.
- `designs`: the design of a regression's formula.
- `marginal`: the stored marginal likelihood, and the description of the data that it is of.
- `kinds/`: a variable's record and draws together, behind one interface. `variables` reads them.
"""
