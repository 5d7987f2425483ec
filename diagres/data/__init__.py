"""Generated tasks, and readers for users' files."""

from diagres.data._chaos import henon, kuramoto_sivashinsky, lorenz96, thomas
from diagres.data.files import read_series, read_table
from diagres.data.tasks import delay_recall, lorenz, mackey_glass, mso, narma, rossler

__all__ = [
    "delay_recall",
    "henon",
    "kuramoto_sivashinsky",
    "lorenz",
    "lorenz96",
    "mackey_glass",
    "mso",
    "narma",
    "read_series",
    "read_table",
    "rossler",
    "thomas",
]
