"""A QR factor of a linear reservoir's states, without the states.

Cut the data into strides of s steps. All the states in a stride are linear in one row of numbers:
what the reservoir remembered at its start, and its s inputs. So are the rows of the stride's two
halves. A linear map of rows may as well be applied to their QR factor, which has the same Gram
matrix and few rows. So compress the rows, split each into its halves, and repeat until s is 1.

That takes log₂ s small factorisations in place of one of all T steps. Nothing is squared, so it is
as accurate as QR on the states, however smooth the input.
"""

from diagres._engine.halving.planning import Plan, plan
from diagres._engine.halving.summary import summarise

__all__ = ["Plan", "plan", "summarise"]
