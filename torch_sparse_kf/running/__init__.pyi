from .jobs import Outcome as Outcome
from .many_files import track_files as track_files
from .one_file import track_file as track_file
from .settings import Settings as Settings
