"""Generated tasks, and a reader for users' files."""

from diagres.data.files import read_series
from diagres.data.tasks import delay_recall, lorenz, mackey_glass, mso, narma, rossler

__all__ = ["delay_recall", "lorenz", "mackey_glass", "mso", "narma", "read_series", "rossler"]
