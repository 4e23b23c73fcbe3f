from .jobs import Outcome as Outcome
from .live.client import Reply as Reply
from .live.client import replay as replay
from .live.page import LivePage as LivePage
from .live.server import Server as Server
from .many_files import track_files as track_files
from .one_file import track_file as track_file
from .settings import Settings as Settings
