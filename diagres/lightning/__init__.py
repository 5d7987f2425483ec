"""Lightning modules and data modules. They need the ``lightning`` extra."""

from diagres import _checks

_checks.import_extra("lightning", "lightning")

from diagres.lightning._fashion import FashionMnistData  # noqa: E402
from diagres.lightning._recurrent import RecurrentModule  # noqa: E402
from diagres.lightning.classes import ClassificationData, Mnist1dData  # noqa: E402
from diagres.lightning.closed_form import ClosedFormModule  # noqa: E402
from diagres.lightning.data import FileData, SeriesData, TaskData  # noqa: E402
from diagres.lightning.stack import StackModule  # noqa: E402

__all__ = [
    "ClassificationData",
    "ClosedFormModule",
    "FashionMnistData",
    "FileData",
    "Mnist1dData",
    "RecurrentModule",
    "SeriesData",
    "StackModule",
    "TaskData",
]
