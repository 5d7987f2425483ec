"""The file reader: a pipeline of six stages, which `pipeline` runs in this order.

1. ``open``: from a path to bytes, and from bytes to text or to a ready table.
2. ``layout``: where the table is in a text: its separator, header, body and footer.
3. ``cells``: what the cells and the columns' names mean, and which columns hold values.
4. ``times``: when each row was observed, and the regular grid of those times.
5. ``series``: which series each row belongs to, and the rows of each in the order of time.
6. ``gaps``: values that are marked as missing, and how they are filled.

A layout is recognised by the cells that it yields, so stage 2 borrows the vocabulary of stage 3.
Rows keep their line numbers throughout, so that an error can point into the user's file.
"""
