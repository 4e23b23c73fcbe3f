from .clips import find_clips as find_clips
from .clips import read_clip as read_clip
from .datasets import ClipWindows as ClipWindows
from .drifting_support import drifting_support as drifting_support
from .innovations import sparse_innovations as sparse_innovations
from .simulators import generated_scene as generated_scene
from .simulators import moving_targets as moving_targets
